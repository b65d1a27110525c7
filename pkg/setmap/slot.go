package setmap

import "sync/atomic"

// slotInfo has no pointers, so the garbage collector never scans the array of them.
type slotInfo struct {
	state  atomic.Uint64 // a slotState
	next   uint32        // in the queue of changes, plus one; owned by whoever set queued
	listID listID        // guarded by order.mu
}

// slotState packs a slot's owner, class and flags into a word that changes atomically.
type slotState uint64

const (
	volumeShift = 32
	classShift  = 48

	classMask slotState = 3 << classShift
	mapped    slotState = 1 << 50
	dirty     slotState = 1 << 51
	touched   slotState = 1 << 52 // used since the last ApplyTouches
	queued    slotState = 1 << 53 // in the queue of changes
)

func newState(key Key, class Class) slotState {
	return slotState(key.Set) | slotState(key.Volume)<<volumeShift | slotState(class)<<classShift | mapped | touched
}

func (s *slotInfo) load() slotState { return slotState(s.state.Load()) }
func (s slotState) key() Key        { return Key{VolumeID(s >> volumeShift), Set(s)} }
func (s slotState) class() Class    { return Class(s & classMask >> classShift) }

// update changes a slot's state, and queues the slot for the order to catch up with. The LRU lists
// allocate and share a lock, which the path of a hit can afford neither of.
func (m *Map) update(slot Slot, change func(slotState) slotState) (old slotState) {
	info := &m.slots[slot]
	for {
		old = info.load()
		if info.state.CompareAndSwap(uint64(old), uint64(change(old)|queued)) {
			break
		}
	}
	for old&queued == 0 {
		info.next = m.order.changes.Load()
		if m.order.changes.CompareAndSwap(info.next, uint32(slot)+1) {
			break
		}
	}
	return old
}
