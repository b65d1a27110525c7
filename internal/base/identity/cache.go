package identity

import "slices"

// Token is a random number that names one opening of a cache, or one line of checkpoints. A counter
// would not do, as a restored backup counts the same numbers again. Zero is none.
type Token uint64

// Mark is a point in a cache's life.
type Mark struct {
	// Opening counts the times that the cache has been opened, and Session names the last.
	Opening uint64 `json:"opening"`
	Session Token  `json:"session"`
	// Stopped says that this session has ended in good order.
	Stopped bool `json:"stopped,omitempty"`
}

// Life is what a cache device knows of its past.
type Life struct {
	Mark
	// Earlier names the sessions before, latest first, as far as they are remembered.
	Earlier []Token
}

// passed reports whether the cache has been at a mark, as far as it remembers. An empty mark is no evidence against it.
func (l Life) passed(m Mark) bool {
	switch {
	case m.Session == 0:
		return true
	case m.Session == l.Session:
		return l.Stopped || !m.Stopped
	case m.Opening >= l.Opening:
		return false
	}
	return l.Opening-m.Opening > uint64(len(l.Earlier)) || slices.Contains(l.Earlier, m.Session)
}

// Cache is the evidence on a cache device, beside what a state directory has on record.
type Cache struct {
	// ID compares the random ids that init gave them.
	ID       Sign
	Life     Life
	Recorded Mark
	// MayBeDirty says that the recorded cache may hold what its disks lack.
	MayBeDirty bool
	// Needed says that the recorded cache is another, which is present and has volumes.
	Needed bool
}

// CacheRuling is the decision on a cache device.
type CacheRuling struct {
	// Standing holds for each disk that the record lists.
	Standing Standing
	// MayReplace says that the record may be given up for one of this cache.
	MayReplace bool
}

// Judge decides on a cache device.
func (c Cache) Judge() CacheRuling {
	if c.ID == NoSign || c.ID == Matches && c.Life.passed(c.Recorded) {
		return CacheRuling{Latest, true}
	}
	if c.MayBeDirty {
		return CacheRuling{BehindLoss, false}
	}
	return CacheRuling{Behind, !c.Needed}
}

// Save names one save of a checkpoint.
type Save struct {
	// Lineage is new in each session, and Generation counts the saves within it.
	Lineage    Token  `json:"lineage"`
	Generation uint64 `json:"generation"`
}

// Checkpoint is the evidence on a checkpoint.
type Checkpoint struct {
	Found Save
	// The journal leaves out what Own holds, or until its session has saved, what Inherited does.
	Own, Inherited Save
}

// CheckpointRuling is the decision on a checkpoint.
type CheckpointRuling struct {
	// Completes says that it has what the journal leaves out.
	Completes bool
	// Vouches says that the journal must reach the commit at which it was saved.
	Vouches bool
}

// Judge decides on a checkpoint.
func (c Checkpoint) Judge() CheckpointRuling {
	own := c.Found.Lineage == c.Own.Lineage
	inherited := c.Found == c.Inherited && c.Inherited != Save{}
	return CheckpointRuling{Completes: own && c.Found.Generation >= c.Own.Generation || inherited, Vouches: own}
}

// Handover is the evidence on a handover log.
type Handover struct {
	// Used is false for a log that has just been made. Session is zero in one whose journal failed.
	Used    bool
	Session Token
	Life    Life
	// Idle says that the journal has no commit after the one that opened its session.
	Idle bool
}

// HandoverRuling is the decision on a handover log.
type HandoverRuling uint8

const (
	// NothingOwed says that the journal has every write that was acknowledged, or the log's flags say whose it lacks.
	NothingOwed HandoverRuling = iota
	// Continues says that the log has the writes that the journal lacks.
	Continues
	// WritesLost says that acknowledged writes may be in neither.
	WritesLost
)

// Judge decides on a handover log.
func (h Handover) Judge() HandoverRuling {
	earlier := slices.Index(h.Life.Earlier, h.Session)
	switch {
	case h.Used && h.Session == h.Life.Session:
		return Continues
	case h.Used && h.Session == 0:
		return NothingOwed
	case h.Used && earlier < 0: // of a later copy of the cache
		return WritesLost
	case h.Life.Stopped:
		return NothingOwed
	case h.Used && earlier == 0 && h.Idle: // killed as it took over
		return NothingOwed
	}
	return WritesLost
}
