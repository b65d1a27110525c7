package cache

import (
	"hash/crc32"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/journal"
)

// Whole says whether the disks of a group, without the cache, hold their volumes as they were at one instant.
type Whole = journal.Whole

// The values of Whole.
const (
	WholeUnknown = journal.WholeUnknown
	IsWhole      = journal.IsWhole
	IsMixed      = journal.IsMixed
)

// wholeness is how a volume's disk stands to it.
type wholeness struct {
	standing atomic.Pointer[journal.Standing] // changed under standings.mu
	group    atomic.Pointer[group]
	told     atomic.Bool            // that it is mixed is on record, here and with the listener
	bypasses atomic.Uint64          // writes that overtook dirty data on their way to the disk
	through  atomic.Bool            // another volume of its group holds no write back, so neither does this one
	asked    atomic.Pointer[string] // the reason for a write-back that is wanted at once
	chase    chase                  // the background worker's own
}

// group is volumes that are written back together. Its members never change: it is replaced.
type group struct {
	members []*Volume // in order of id
	key     uint32
	// round is held to end a write-back, and to send a member to rest.
	round turn
}

// standings is the cache's part in keeping disks whole.
type standings struct {
	mu       sync.Mutex
	telling  turn
	listener atomic.Pointer[func(mixed bool)]
}

func newGroup(members []*Volume) *group {
	g := &group{members: members, round: newTurn()}
	if len(members) > 1 {
		for _, m := range members {
			g.key = crc32.Update(g.key, crc32.IEEETable, []byte{byte(m.id), byte(int(m.id) >> 8)})
		}
	}
	return g
}

func (w *wholeness) init(v *Volume, stored journal.Standing) {
	w.standing.Store(&stored)
	w.group.Store(newGroup([]*Volume{v}))
}

func (w *wholeness) record() journal.Standing { return *w.standing.Load() }

func (v *Volume) group() *group { return v.whole.group.Load() }
func (v *Volume) isDirty() bool { return v.usage().DirtySets > 0 }
func (v *Volume) isMixed() bool { return v.whole.record().Whole == IsMixed }

func (g *group) any(is func(*Volume) bool) bool { return slices.ContainsFunc(g.members, is) }

// stand needs standings.mu.
func (v *Volume) stand(whole Whole) {
	if now := (journal.Standing{Whole: whole, Group: v.group().key}); now != v.whole.record() {
		v.whole.told.Store(false)
		v.whole.standing.Store(new(now))
		v.stateVersion.written.Add(1)
	}
}

// OnStanding sets who hears that disks have become whole or mixed. No disk is mixed before that call has returned.
func (c *Cache) OnStanding(listener func(mixed bool)) { c.standings.listener.Store(&listener) }

func (c *Cache) tell(mixed bool) {
	if listener := c.standings.listener.Load(); listener != nil {
		(*listener)(mixed)
	}
}

// SetGroups says which volumes are written back together. Any other stands alone.
func (c *Cache) SetGroups(groups [][]*Volume) {
	c.standings.mu.Lock()
	volumes := c.Volumes()
	for _, v := range volumes {
		members := []*Volume{v}
		if i := slices.IndexFunc(groups, func(g []*Volume) bool { return slices.Contains(g, v) }); i >= 0 {
			members = slices.DeleteFunc(slices.Clone(volumes), func(m *Volume) bool { return !slices.Contains(groups[i], m) })
		}
		if !slices.Equal(members, v.group().members) {
			newGroup(members).form()
		}
	}
	c.standings.mu.Unlock()
	for _, v := range volumes {
		v.alignGroup()
		v.wholeIfClean()
		v.work.Raise()
	}
}

// restoreGroups forms the groups that are on record.
func (c *Cache) restoreGroups() {
	byKey := map[uint32][]*Volume{}
	for _, v := range c.Volumes() {
		if key := v.whole.record().Group; key != 0 {
			byKey[key] = append(byKey[key], v)
		}
	}
	for _, members := range byKey {
		g := newGroup(members)
		for _, m := range members {
			m.whole.group.Store(g)
		}
	}
}

// form needs standings.mu. Disks that were written back apart may each be whole, but not as of one instant.
func (g *group) form() {
	apart := len(g.members) > 1 && g.any((*Volume).isDirty) && g.any(func(m *Volume) bool { return m.whole.record().Group != g.key })
	for _, m := range g.members {
		m.whole.group.Store(g)
		if whole := m.whole.record().Whole; apart {
			m.stand(IsMixed)
		} else {
			m.stand(whole)
		}
	}
}

// Group returns the volumes that are written back with this one, which is among them. The caller must not change the slice.
func (v *Volume) Group() []*Volume { return v.group().members }

// alignGroup has all members write through if one does, as its writes would overtake those that the others hold.
func (v *Volume) alignGroup() {
	v.c.standings.mu.Lock()
	defer v.c.standings.mu.Unlock()
	g := v.group()
	for _, m := range g.members {
		through := g.any(func(other *Volume) bool {
			return other != m && (Mode(other.mode.Load()) != WriteBack || other.draining.Load() > 0)
		})
		if m.whole.through.Swap(through) != through {
			m.work.Raise()
		}
	}
}

// Standing is what a volume's disk would be without the cache.
type Standing struct {
	Whole Whole
	// AsOf is the instant at which whole disks hold their volumes. It is zero if they lack nothing.
	AsOf time.Time
	// Group names the volumes that are written back together with this one, if there are any.
	Group []string
}

// Standing touches no device.
func (v *Volume) Standing() Standing {
	g := v.group()
	s := Standing{Whole: g.standing()}
	for _, m := range g.members {
		if since := m.noteDirtyAge(); s.Whole == IsWhole && !since.IsZero() && (s.AsOf.IsZero() || since.Before(s.AsOf)) {
			s.AsOf = since
		}
		if m != v {
			s.Group = append(s.Group, m.entry.Load().Name)
		}
	}
	return s
}

func (g *group) standing() Whole {
	switch {
	case g.any((*Volume).isMixed):
		return IsMixed
	case g.any((*Volume).isDirty) && g.any(func(m *Volume) bool { return m.whole.record().Whole == WholeUnknown }):
		return WholeUnknown
	}
	return IsWhole
}

// beginMixing comes before any change that leaves the disks between two instants.
func (v *Volume) beginMixing() {
	c := v.c
	c.standings.mu.Lock()
	g := v.group()
	for _, m := range g.members {
		m.stand(IsMixed)
	}
	c.standings.mu.Unlock()
	untold := func(m *Volume) bool { return !m.whole.told.Load() }
	if !g.any(untold) {
		return
	}
	c.standings.telling.take()
	defer c.standings.telling.give()
	if !g.any(untold) {
		return
	}
	// Each change of a standing replaces it, so one that came and went meanwhile is told again.
	var telling []*journal.Standing
	for _, m := range g.members {
		telling = append(telling, m.whole.standing.Load())
	}
	_ = v.saveState() // after a failed commit everything is written back
	c.tell(true)
	c.standings.mu.Lock()
	defer c.standings.mu.Unlock()
	for i, m := range g.members {
		m.whole.told.Store(m.isMixed() && m.whole.standing.Load() == telling[i])
	}
}

// beforeBypass comes before a write that goes straight to the disk.
func (v *Volume) beforeBypass() {
	if v.group().any((*Volume).isDirty) {
		v.whole.bypasses.Add(1)
		v.beginMixing()
	}
}

func (g *group) bypasses() (count uint64) {
	for _, m := range g.members {
		count += m.whole.bypasses.Load()
	}
	return count
}

// declareWhole marks volumes of the group as whole, if it still is their group and holds says so.
func (g *group) declareWhole(volumes []*Volume, holds func() bool) {
	c := g.members[0].c
	c.standings.mu.Lock()
	changed := slices.ContainsFunc(volumes, func(m *Volume) bool { return m.whole.record().Whole != IsWhole }) &&
		!g.any(func(m *Volume) bool { return m.group() != g }) && holds()
	if changed {
		for _, m := range volumes {
			m.stand(IsWhole)
		}
	}
	c.standings.mu.Unlock()
	if changed {
		c.tell(false)
	}
}

// wholeIfClean notes that disks which lack nothing are whole.
func (v *Volume) wholeIfClean() {
	g := v.group()
	g.declareWhole(g.members, func() bool { return !g.any((*Volume).isDirty) })
}

// doubtWhole follows the acceptance of a disk that is not as the cache left it.
func (v *Volume) doubtWhole() {
	v.c.standings.mu.Lock()
	defer v.c.standings.mu.Unlock()
	if !v.isMixed() {
		v.stand(WholeUnknown)
	}
}
