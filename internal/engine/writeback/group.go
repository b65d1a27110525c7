package writeback

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// Writers are those of one cache.
type Writers struct {
	// MostAtOnce, unless zero, bounds the bytes that are read into memory for an instant.
	MostAtOnce atomic.Int64

	keeper  *persist.Keeper
	table   *slots.Table
	writers atomic.Pointer[[]*Writer] // in order of id, replaced whole

	mu       sync.Mutex // held to change a group or a standing
	telling  await.Lock // held while the record and the listener hear that a disk is mixed
	listener atomic.Pointer[func(mixed bool)]
}

// New returns a writer for each of the keeper's volumes, in the groups that are on record.
func New(keeper *persist.Keeper) (*Writers, []*Writer) {
	all := &Writers{keeper: keeper, table: keeper.Table, telling: await.NewLock()}
	var list []*Writer
	byKey := map[uint32][]*Writer{}
	for _, v := range keeper.Volumes() {
		w := all.NewWriter(v)
		list, byKey[v.Standing().Group] = append(list, w), append(byKey[v.Standing().Group], w)
	}
	delete(byKey, 0)
	for _, members := range byKey {
		g := newGroup(members)
		for _, m := range members {
			m.whole.group.Store(g)
		}
	}
	all.Set(list)
	return all, list
}

// NewWriter returns one that holds writes, in a group of its own. It counts once it has been given to Set.
func (all *Writers) NewWriter(v *persist.Volume) *Writer {
	w := &Writer{all: all, record: v, sets: v.Sets, disk: v.Disk, Work: await.NewSignal(), lock: await.NewLock(), retireLock: await.NewLock()}
	w.whole.group.Store(newGroup([]*Writer{w}))
	w.SetHolding(true)
	return w
}

// Set follows the attaching or removal of a volume.
func (all *Writers) Set(list []*Writer) { all.writers.Store(&list) }

func (all *Writers) list() []*Writer { return *all.writers.Load() }

// group is volumes that are written back together. Its members never change: it is replaced.
type group struct {
	members []*Writer // in order of id
	key     uint32
	// lock is held to end a write-back, and to send a member to rest.
	lock await.Lock
}

func newGroup(members []*Writer) *group {
	g := &group{members: members, lock: await.NewLock()}
	if len(members) > 1 {
		for _, m := range members {
			g.key = crc32.Update(g.key, crc32.IEEETable, binary.LittleEndian.AppendUint16(nil, uint16(m.sets.ID)))
		}
	}
	return g
}

func (w *Writer) group() *group                 { return w.whole.group.Load() }
func (g *group) any(is func(*Writer) bool) bool { return slices.ContainsFunc(g.members, is) }
func (g *group) isDirty() bool                  { return g.any((*Writer).isDirty) }

// IsWith reports whether two volumes are written back together.
func (w *Writer) IsWith(other *Writer) bool { return slices.Contains(w.group().members, other) }

// SetGroups says which volumes are written back together. Any other stands alone.
func (all *Writers) SetGroups(groups [][]*Writer) {
	all.mu.Lock()
	list := all.list()
	for _, w := range list {
		members := []*Writer{w}
		if i := slices.IndexFunc(groups, func(g []*Writer) bool { return slices.Contains(g, w) }); i >= 0 {
			members = slices.DeleteFunc(slices.Clone(list), func(m *Writer) bool { return !slices.Contains(groups[i], m) })
		}
		if !slices.Equal(members, w.group().members) {
			newGroup(members).form()
		}
	}
	all.mu.Unlock()
	for _, w := range list {
		w.AlignGroup()
		w.WholeIfClean()
		w.Work.Raise()
	}
}

// form needs mu. Disks that were written back apart may each be whole, but not as of one instant.
func (g *group) form() {
	apart := len(g.members) > 1 && g.isDirty() && g.any(func(m *Writer) bool { return m.record.Standing().Group != g.key })
	for _, m := range g.members {
		m.whole.group.Store(g)
		if apart {
			m.stand(journal.IsMixed)
		} else {
			m.stand(m.record.Standing().Whole)
		}
	}
}

// AlignGroup has all members write through if one does, as its writes would overtake those that the others hold.
func (w *Writer) AlignGroup() {
	w.all.mu.Lock()
	defer w.all.mu.Unlock()
	g := w.group()
	for _, m := range g.members {
		overruled := g.any(func(other *Writer) bool { return other != m && !other.holding.willing() })
		if m.holding.overruled.Swap(overruled) != overruled {
			m.Work.Raise()
		}
	}
}
