package slots

import "github.com/ssdcached/ssdcached/pkg/setmap"

type activityKind uint8

const (
	absorbing  activityKind = iota // a write to the SSD alone
	discarding                     // of the disk; writes of whole blocks to the SSD alone may pass it
	exclusive                      // a write to the disk
	fetching                       // a fill that is reading the disk
	landing                        // a fill that is writing the SSD
	cleaning                       // write-back
	verifying                      // a read that no write to the SSD may overlap
)

// activity is work in progress on part of one set.
//
// Writes never wait for a fill's or a write-back's disk request. They strike their blocks from its
// mask instead, and it then leaves those blocks alone.
type activity struct {
	key         setmap.Key
	kind        activityKind
	wholeBlocks bool          // of an absorbing write: it leaves nothing of its blocks as it was
	span        setmap.Span   // of a write, or of verifying
	mask        setmap.Bitmap // of a fill or write-back
	done        chan struct{} // made by the first to wait

	previous, next *activity
}

func (a *activity) isWrite() bool { return a.kind <= exclusive }

func (a *activity) overlaps(other *activity) bool {
	return a.span.First < other.span.End && other.span.First < a.span.End
}

func (a *activity) finished() <-chan struct{} {
	if a.done == nil {
		a.done = make(chan struct{})
	}
	return a.done
}

// blocker returns what a write must wait for, if anything.
func (s *stripe) blocker(write *activity) *activity {
	for a := s.activities; a != nil; a = a.next {
		switch {
		case a.key != write.key:
		case a.kind == landing && a.mask.Any(write.span):
			return a
		case a.kind == discarding && write.wholeBlocks:
		case (a.isWrite() || a.kind == verifying) && a.overlaps(write):
			return a
		}
	}
	return nil
}

// begin registers an activity. A write must have no blocker.
func (s *stripe) begin(fresh *activity) {
	for a := s.activities; a != nil; a = a.next {
		switch {
		case a.key == fresh.key && a.kind == verifying && fresh.kind == fetching:
			fresh.mask.Remove(a.span)
		case a.key != fresh.key, a.kind == verifying, fresh.kind == verifying:
		case fresh.isWrite() && !a.isWrite():
			a.mask.Remove(fresh.span)
		case !fresh.isWrite() && a.isWrite():
			fresh.mask.Remove(a.span)
		case fresh.kind == fetching && (a.kind == fetching || a.kind == landing):
			subtract(fresh.mask, a.mask)
		}
	}
	if fresh.previous, fresh.next = nil, s.activities; fresh.next != nil {
		fresh.next.previous = fresh
	}
	s.activities = fresh
}

func (s *stripe) end(a *activity) {
	if a.previous != nil {
		a.previous.next = a.next
	} else {
		s.activities = a.next
	}
	if a.next != nil {
		a.next.previous = a.previous
	}
	if a.done != nil {
		close(a.done)
		a.done = nil
	}
}

// await returns once an activity that was found on a set is over. It may return early, so callers look again.
func (t *Table) await(key setmap.Key, other *activity) {
	s := t.lock(key)
	if s.find(key, func(a *activity) bool { return a == other }) == nil {
		s.Unlock()
		return
	}
	done := other.finished()
	s.Unlock()
	<-done
}

// find returns an activity on the set that matches.
func (s *stripe) find(key setmap.Key, matches func(*activity) bool) *activity {
	for a := s.activities; a != nil; a = a.next {
		if a.key == key && matches(a) {
			return a
		}
	}
	return nil
}

// cancelFills keeps the fills that are reading the disk from landing on blocks that have changed there.
// One that is landing has already left out the sectors concerned, and its mask is holding writes back.
func (s *stripe) cancelFills(key setmap.Key, blocks setmap.Bitmap) {
	for a := s.activities; a != nil; a = a.next {
		if a.key == key && a.kind == fetching {
			subtract(a.mask, blocks)
		}
	}
}

func subtract(from, blocks setmap.Bitmap) {
	for word := range from {
		from[word] &^= blocks[word]
	}
}
