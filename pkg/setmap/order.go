package setmap

import (
	"iter"
	"math"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Class says how readily a set is evicted. Each class has its own LRU order.
type Class uint8

const (
	// Cold sets, fetched ahead or scanned, go first while they hold over a quarter of the slots,
	// or while under a quarter of the slots is clean.
	Cold Class = iota
	// Normal sets are the working set.
	Normal
	// Kept sets, such as filesystem metadata, go last unless they hold over half of the slots.
	Kept
	// Pinned sets never go.
	Pinned

	classes
)

// listID says which list a slot is in: none, or one of two for each class.
type listID uint8

const (
	unlisted   listID = iota
	passedOver        // it reached the old end while dirty, and returns there once clean
	firstList
)

// overdue lists hold the sets that were passed over and are now clean. They are older than any in recent.
func overdue(class Class) listID { return firstList + 2*listID(class) }
func recent(class Class) listID  { return overdue(class) + 1 }

type order struct {
	changes atomic.Uint32 // the newest slot in the queue of changes, plus one
	counts  [classes]atomic.Int64

	mu    sync.Mutex
	lists [2 * classes]*simplelru.LRU[Slot, struct{}]
}

func (o *order) init() {
	for i := range o.lists {
		// The size is positive, so there is no error; and it is never reached, so the list drops nothing itself.
		o.lists[i], _ = simplelru.NewLRU[Slot, struct{}](math.MaxInt, nil)
	}
}

func (o *order) list(p listID) *simplelru.LRU[Slot, struct{}] { return o.lists[p-firstList] }

// Touch makes a set the newest of its class. Touches take effect at the next ApplyTouches, in the order of
// each set's first touch since the last one.
func (m *Map) Touch(slot Slot) {
	if m.slots[slot].load()&touched == 0 {
		m.update(slot, func(old slotState) slotState { return old | touched })
	}
}

// Class returns a set's class.
func (m *Map) Class(slot Slot) Class { return m.slots[slot].load().class() }

// SetClass moves a set to the newest end of another class. It leaves a pinned set alone: see Unpin.
func (m *Map) SetClass(slot Slot, class Class) {
	m.reclass(slot, class, func(from Class) bool { return from != Pinned })
}

// Unpin makes a pinned set a normal one.
func (m *Map) Unpin(slot Slot) {
	m.reclass(slot, Normal, func(from Class) bool { return from == Pinned })
}

func (m *Map) reclass(slot Slot, to Class, allowed func(from Class) bool) {
	applies := func(s slotState) bool { return s&mapped != 0 && s.class() != to && allowed(s.class()) }
	if !applies(m.slots[slot].load()) {
		return
	}
	old := m.update(slot, func(old slotState) slotState {
		if applies(old) {
			return old&^classMask | slotState(to)<<classShift | touched
		}
		return old
	})
	if applies(old) {
		m.order.counts[to].Add(1)
		m.order.counts[old.class()].Add(-1)
	}
}

// Count returns the number of sets in a class.
func (m *Map) Count(class Class) int { return int(m.order.counts[class].Load()) }

// ApplyTouches applies the touches so far to the order. Calling it after every request gives exact LRU.
func (m *Map) ApplyTouches() {
	if m.order.changes.Load() != 0 {
		m.order.mu.Lock()
		defer m.order.mu.Unlock()
		m.applyTouches()
	}
}

func (m *Map) applyTouches() {
	oldest := uint32(0)
	for at := m.order.changes.Swap(0); at != 0; {
		info := &m.slots[at-1]
		oldest, at, info.next = at, info.next, oldest
	}
	for oldest != 0 {
		slot := Slot(oldest - 1)
		info := &m.slots[slot]
		oldest = info.next
		switch state := slotState(info.state.And(^uint64(queued | touched))); {
		case state&mapped == 0:
			m.move(slot, unlisted)
		case state&touched != 0:
			m.move(slot, recent(state.class()))
		case state&dirty == 0 && info.listID == passedOver:
			m.move(slot, overdue(state.class()))
		}
	}
}

func (m *Map) move(slot Slot, to listID) {
	from := &m.slots[slot].listID
	if *from != to && *from >= firstList {
		m.order.list(*from).Remove(slot)
	}
	if *from = to; to >= firstList {
		m.order.list(to).Add(slot, struct{}{})
	}
}

// Victim returns the oldest clean set that accept agrees to, in amortised constant time, and takes it
// out of the order. The caller goes on to Release it. A set that accept turns down counts as touched.
// accept may take the caller's lock for that set, so Victim must be called without one.
func (m *Map) Victim(accept func(Slot) bool) (Slot, bool) {
	m.order.mu.Lock()
	defer m.order.mu.Unlock()
	m.applyTouches()
	preference := [...]Class{Normal, Cold, Kept}
	switch {
	case m.Count(Kept) > len(m.slots)/2: // metadata must not crowd out the working set
		preference = [...]Class{Kept, Cold, Normal}
	// A quarter gives what was fetched ahead time to be read, and keeps a scan from flushing the rest.
	// When little is clean, the working set needs that room more.
	case m.Count(Cold) > len(m.slots)/4, m.DirtySets() > len(m.slots)*3/4:
		preference = [...]Class{Cold, Normal, Kept}
	}
	for _, class := range preference {
		for _, from := range [...]listID{overdue(class), recent(class)} {
			list := m.order.list(from)
			for range list.Len() {
				slot, _, _ := list.GetOldest()
				switch {
				case m.slots[slot].load()&dirty != 0:
					m.move(slot, passedOver)
				case accept(slot):
					m.move(slot, unlisted)
					return slot, true
				default:
					m.move(slot, recent(class))
				}
			}
		}
	}
	return 0, false
}

// Order returns the slots of a class, oldest first, less the dirty ones that Victim has passed over.
func (m *Map) Order(class Class) []Slot {
	m.order.mu.Lock()
	defer m.order.mu.Unlock()
	m.applyTouches()
	return append(m.order.list(overdue(class)).Keys(), m.order.list(recent(class)).Keys()...)
}

// Reorder gives restored sets the classes and the order, oldest first, that Order once returned. The
// sets that it does not name become the newest. Call it before any ApplyTouches.
func (m *Map) Reorder(slots iter.Seq2[Slot, Class]) {
	m.order.mu.Lock()
	defer m.order.mu.Unlock()
	for slot, class := range slots {
		if m.SetClass(slot, class); m.slots[slot].load()&mapped != 0 {
			m.slots[slot].state.And(^uint64(touched))
			m.move(slot, recent(m.Class(slot)))
		}
	}
	m.applyTouches()
}
