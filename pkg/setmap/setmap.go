// Package setmap is the table from a disk's sets to the cache's slots, with each slot's valid and
// dirty bitmaps, the eviction order and the pool of free slots. It does no I/O and knows no time.
//
// The caller serialises the calls that concern one set and read or change its bitmaps or its
// mapping: Claim, Restore, Release, Holds, Valid, Dirty and the Mark methods. Everything else may be
// called from any goroutine. Only Victim, Order and ApplyTouches take a lock that is ever held for long.
//
// As with a slice, a slot, set or block that is out of range may panic, and so may a volume that was not added.
package setmap

import (
	"fmt"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/cpu"

	"github.com/ssdcached/ssdcached/internal/base/hugepage"
)

// BlockSize is the unit of valid and dirty, in bytes.
const BlockSize = 4096

type (
	// VolumeID tells apart the disks that share a cache.
	VolumeID uint16
	// Set numbers the equal pieces of a disk, the unit of mapping and eviction.
	Set uint32
	// Slot numbers the places in the cache, each of which holds one set.
	Slot uint32
)

// Key names a set.
type Key struct {
	Volume VolumeID
	Set    Set
}

// Usage counts what one volume has in the cache.
type Usage struct {
	Sets, DirtySets          int
	ValidBlocks, DirtyBlocks int64
}

// Map is the set map of one cache.
type Map struct {
	blocksPerSet int
	words        int      // of one bitmap
	bitmaps      []uint64 // valid then dirty for each slot: one cache line at the default set size
	slots        []slotInfo
	tables       atomic.Pointer[[]*table] // by VolumeID, replaced whole

	_ cpu.CacheLinePad // keeps the fields that every hit reads out of a cache line that is often written

	dirtySets atomic.Int64

	poolMu   sync.Mutex
	pool     []Slot // the free slots; those that Restore took are dropped at the next lockPool
	restored bool
	withheld atomic.Uint32 // a slot of the pool that Claim passes over, plus one

	order order
}

// New returns a map whose slots are all free. It panics unless both numbers are positive and slots is below 1<<31.
func New(slots, blocksPerSet int) *Map {
	if slots <= 0 || int64(slots) >= 1<<31 || blocksPerSet <= 0 {
		panic(fmt.Sprintf("setmap: no map can have %d slots of %d blocks", slots, blocksPerSet))
	}
	m := &Map{
		blocksPerSet: blocksPerSet,
		words:        wordsFor(blocksPerSet),
		bitmaps:      hugepage.Make[uint64](slots * 2 * wordsFor(blocksPerSet)),
		slots:        hugepage.Make[slotInfo](slots),
		pool:         make([]Slot, slots),
	}
	for i := range m.pool {
		m.pool[i] = Slot(slots - 1 - i)
	}
	m.tables.Store(new([]*table))
	m.order.init()
	return m
}

// AddVolume makes room for a disk of the given number of sets.
func (m *Map) AddVolume(id VolumeID, sets int) { m.setTable(id, newTable(sets)) }

// GrowVolume makes room for a disk that now has so many sets. The volume may be in use.
func (m *Map) GrowVolume(id VolumeID, sets int) { m.table(id).grow(sets) }

// RemoveVolume forgets a disk, all of whose slots have been released.
func (m *Map) RemoveVolume(id VolumeID) { m.setTable(id, newTable(0)) }

func (m *Map) setTable(id VolumeID, t *table) {
	m.poolMu.Lock()
	defer m.poolMu.Unlock()
	tables := slices.Clone(*m.tables.Load())
	for len(tables) <= int(id) {
		tables = append(tables, newTable(0))
	}
	tables[id] = t
	m.tables.Store(&tables)
}

func (m *Map) table(id VolumeID) *table { return (*m.tables.Load())[id] }

// Slots returns the number of slots.
func (m *Map) Slots() int { return len(m.slots) }

// SetSize returns the bytes in a set.
func (m *Map) SetSize() int64 { return int64(m.blocksPerSet) * BlockSize }

// Reserve returns how many slots should be kept free, so that a burst of writes need not wait for eviction.
// It is a small, capped share, as a free slot caches nothing.
func (m *Map) Reserve() int { return min(max(len(m.slots)/32, 1), 1024) }

// Free returns the number of slots that Claim can give.
func (m *Map) Free() int {
	free := len(m.slots) - int(min(m.withheld.Load(), 1))
	for class := range classes {
		free -= m.Count(class)
	}
	return free
}

// DirtySets returns the number of sets, of all volumes, that hold a dirty block.
func (m *Map) DirtySets() int { return int(m.dirtySets.Load()) }

// Usage counts a volume's share of the cache.
func (m *Map) Usage(id VolumeID) Usage {
	t := m.table(id)
	return Usage{int(t.sets.Load()), int(t.dirty.Load()), t.validBlocks.Load(), t.dirtyBlocks.Load()}
}

// Lookup returns the slot that holds a set.
func (m *Map) Lookup(key Key) (Slot, bool) {
	e := m.table(key.Volume).load(key.Set)
	if e == 0 {
		return 0, false
	}
	return e.slot(), true
}

// Holds returns the slot that holds a set, and whether all of the blocks are valid there.
func (m *Map) Holds(key Key, blocks Span) (Slot, bool) {
	e := m.table(key.Volume).load(key.Set)
	if e == 0 {
		return 0, false
	}
	return e.slot(), e&allValid != 0 || m.Valid(e.slot()).All(blocks)
}

// Owner returns the set that a slot holds, or false if it is free.
func (m *Map) Owner(slot Slot) (Key, bool) {
	state := m.slots[slot].load()
	return state.key(), state&mapped != 0
}

// Claim gives an unmapped set a slot from the pool, empty and newest in its class. It returns false
// if the pool is empty.
func (m *Map) Claim(key Key, class Class) (Slot, bool) {
	m.lockPool()
	defer m.poolMu.Unlock()
	at := len(m.pool) - 1
	if at >= 0 && uint32(m.pool[at])+1 == m.withheld.Load() {
		at--
	}
	if at < 0 {
		return 0, false
	}
	slot := m.pool[at]
	m.pool = slices.Delete(m.pool, at, at+1)
	m.bind(slot, key, class)
	return slot, true
}

// Withhold keeps a free slot from Claim until EndWithholding, and reports whether it was free.
// Only one slot can be withheld at a time.
func (m *Map) Withhold(slot Slot) bool {
	m.poolMu.Lock()
	defer m.poolMu.Unlock()
	return m.slots[slot].load()&mapped == 0 && m.withheld.CompareAndSwap(0, uint32(slot)+1)
}

// EndWithholding undoes Withhold.
func (m *Map) EndWithholding() { m.withheld.Store(0) }

func (m *Map) lockPool() {
	m.poolMu.Lock()
	if m.restored {
		m.pool = slices.DeleteFunc(m.pool, func(slot Slot) bool { return m.slots[slot].load()&mapped != 0 })
		m.restored = false
	}
}

// Restore gives an unmapped set a particular free slot. It loads a stored map, so all calls come
// before the first Claim or Release.
func (m *Map) Restore(slot Slot, key Key, class Class) {
	m.restored = true
	m.bind(slot, key, class)
}

func (m *Map) bind(slot Slot, key Key, class Class) {
	t := m.table(key.Volume)
	m.update(slot, func(old slotState) slotState { return old&queued | newState(key, class) })
	m.order.counts[class].Add(1)
	t.sets.Add(1)
	t.store(key.Set, entry(slot+1))
}

// Release ends a slot's mapping and returns it to the pool, dirty or not.
func (m *Map) Release(slot Slot) {
	whole := Span{0, m.blocksPerSet}
	m.MarkClean(slot, whole)
	m.MarkInvalid(slot, whole)
	m.lockPool()
	defer m.poolMu.Unlock()
	old := m.update(slot, func(old slotState) slotState { return old & queued })
	t := m.table(old.key().Volume)
	t.store(old.key().Set, 0)
	t.sets.Add(-1)
	m.pool = append(m.pool, slot)
	m.order.counts[old.class()].Add(-1)
}

// Valid returns a view of the blocks that the slot holds whole. Change it only through the Mark methods.
func (m *Map) Valid(slot Slot) Bitmap { return m.bitmap(2 * int(slot)) }

// Dirty returns a view of the blocks of which the slot holds bytes that the disk lacks. A block that
// is dirty and not valid is held in part; which part is the caller's to remember.
func (m *Map) Dirty(slot Slot) Bitmap { return m.bitmap(2*int(slot) + 1) }

// HasDirty reports whether a slot has any dirty block. It may be called from any goroutine.
func (m *Map) HasDirty(slot Slot) bool { return m.slots[slot].load()&dirty != 0 }

func (m *Map) bitmap(index int) Bitmap {
	return m.bitmaps[index*m.words : (index+1)*m.words : (index+1)*m.words]
}

// noteValid keeps the owner's table in step with a valid bitmap, and reports whether that had changed.
func (m *Map) noteValid(slot Slot, gained int) bool {
	if gained == 0 {
		return false
	}
	key, _ := m.Owner(slot)
	t := m.table(key.Volume)
	t.validBlocks.Add(int64(gained))
	if gained < 0 {
		t.store(key.Set, entry(slot+1))
	} else if m.Valid(slot).All(Span{0, m.blocksPerSet}) {
		t.store(key.Set, entry(slot+1)|allValid)
	}
	return true
}

// MarkValid adds blocks to the valid bitmap, and reports whether it changed.
func (m *Map) MarkValid(slot Slot, blocks Span) bool {
	return m.noteValid(slot, m.Valid(slot).Add(blocks))
}

// MarkInvalid takes blocks from the valid bitmap, and reports whether it changed.
func (m *Map) MarkInvalid(slot Slot, blocks Span) bool {
	return m.noteValid(slot, -m.Valid(slot).Remove(blocks))
}

// MarkDirty adds blocks to the dirty bitmap, and reports whether it changed.
func (m *Map) MarkDirty(slot Slot, blocks Span) bool {
	changed := m.Dirty(slot).Add(blocks)
	if changed == 0 {
		return false
	}
	state := m.slots[slot].load()
	t, set := m.table(state.key().Volume), state.key().Set
	t.dirtyBlocks.Add(int64(changed))
	if state&dirty == 0 {
		m.slots[slot].state.Or(uint64(dirty))
		t.dirtyWord(set).Or(1 << (set % 64))
		t.dirty.Add(1)
		m.dirtySets.Add(1)
	}
	return true
}

// MarkClean takes blocks from the dirty bitmap, and reports whether it changed.
func (m *Map) MarkClean(slot Slot, blocks Span) bool {
	changed := m.Dirty(slot).Remove(blocks)
	if changed == 0 {
		return false
	}
	key, _ := m.Owner(slot)
	t := m.table(key.Volume)
	t.dirtyBlocks.Add(-int64(changed))
	if m.Dirty(slot).Count() == 0 {
		t.dirtyWord(key.Set).And(^(uint64(1) << (key.Set % 64)))
		t.dirty.Add(-1)
		m.dirtySets.Add(-1)
		m.update(slot, func(old slotState) slotState { return old &^ dirty })
	}
	return true
}

// NextDirty returns the volume's first set with a dirty block, at or after from.
func (m *Map) NextDirty(from Key) (Set, bool) {
	pages := *m.table(from.Volume).pages.Load()
	for at := int(from.Set); at/setsPerPage < len(pages); {
		p := pages[at/setsPerPage].Load()
		if p == nil {
			at = (at/setsPerPage + 1) * setsPerPage
		} else if rest := p.dirty[at%setsPerPage/64].Load() >> (at % 64); rest != 0 {
			return Set(at + bits.TrailingZeros64(rest)), true
		} else {
			at = (at/64 + 1) * 64
		}
	}
	return 0, false
}
