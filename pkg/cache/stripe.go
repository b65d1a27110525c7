package cache

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const stripeCount = 1024

// stripe locks the sets that hash to it: their mappings, bitmaps and activities. It is never held across I/O.
type stripe struct {
	mu         sync.Mutex
	activities *activity
	partials   map[setmap.Slot]map[int]sectorMask

	// One slot's readers are counted here, as in a large cache its slotControl is a wait for memory.
	readSlot setmap.Slot
	readers  int32

	_ [32]byte // one cache line each
}

// hold keeps a slot mapped until letGo. The caller has locked the stripe of its set.
func (c *Cache) hold(s *stripe, slot setmap.Slot) {
	if s.readers == 0 || s.readSlot == slot {
		s.readSlot = slot
		s.readers++
	} else {
		c.slots[slot].users++
	}
}

// letGo undoes hold, or an increment of users. Only the sum of the two counts matters.
func (c *Cache) letGo(key setmap.Key, slot setmap.Slot) {
	s := c.lock(key)
	if s.countsReadersOf(slot) {
		s.readers--
	} else {
		c.slots[slot].users--
	}
	s.mu.Unlock()
}

func (s *stripe) countsReadersOf(slot setmap.Slot) bool { return s.readers > 0 && s.readSlot == slot }

func (c *Cache) inUse(s *stripe, slot setmap.Slot) bool {
	return c.slots[slot].users > 0 || s.countsReadersOf(slot)
}

func (c *Cache) lock(key setmap.Key) *stripe {
	s := &c.stripes[(uint32(key.Set)+uint32(key.Volume)*389)%stripeCount]
	s.mu.Lock()
	return s
}

// lockOwner locks the set that a slot holds. It returns nil if the slot is free.
func (c *Cache) lockOwner(slot setmap.Slot) (*stripe, setmap.Key) {
	for {
		key, mapped := c.sets.Owner(slot)
		if !mapped {
			return nil, key
		}
		s := c.lock(key)
		if now, mapped := c.sets.Owner(slot); mapped && now == key {
			return s, key
		}
		s.mu.Unlock()
	}
}

// slotControl is the engine's own state for a slot.
type slotControl struct {
	flags       atomic.Uint32
	users       int32  // requests that rely on the mapping, less those that the stripe counts; guarded by it
	nextPending uint32 // plus one; owned by whoever set pending
}

type slotFlags uint32

const (
	pending      slotFlags = 1 << iota // changed since the last commit took its state
	unsaved                            // changed since the last checkpoint took its state
	saving                             // in a checkpoint that is not durable yet
	open                               // to be recorded as open
	opening                            // recorded as open by the commit under way
	openOnRecord                       // durably open, and with no block recorded dirty that is clean by now
	recentlyOpen                       // written since the last look for quiet sets
	leaving                            // evicted, which is not durable yet
)

func (s *slotControl) has(f slotFlags) bool       { return slotFlags(s.flags.Load())&f != 0 }
func (s *slotControl) set(f slotFlags) slotFlags  { return slotFlags(s.flags.Or(uint32(f))) }
func (s *slotControl) drop(f slotFlags) slotFlags { return slotFlags(s.flags.And(^uint32(f))) }

// advance replaces one flag with another, if it is set.
func (s *slotControl) advance(from, to slotFlags) {
	for old := s.flags.Load(); slotFlags(old)&from != 0; old = s.flags.Load() {
		if s.flags.CompareAndSwap(old, old&^uint32(from)|uint32(to)) {
			return
		}
	}
}

type activityKind uint8

const (
	absorbing  activityKind = iota // a write to the SSD alone; these may overlap each other
	discarding                     // exclusive, but for writes of whole blocks to the SSD alone
	exclusive                      // a write that no other may overlap
	fetching                       // a fill that is reading the disk
	landing                        // a fill that is writing the SSD
	cleaning                       // write-back
)

// activity is work in progress on part of one set.
//
// Writes never wait for a fill's or a write-back's disk request. They strike their blocks from its
// mask instead, and it then leaves those blocks alone.
type activity struct {
	key         setmap.Key
	kind        activityKind
	wholeBlocks bool          // of an absorbing write: it leaves nothing of its blocks as it was
	span        setmap.Span   // of a write
	mask        setmap.Bitmap // of a fill or write-back
	done        chan struct{} // made by the first to wait

	previous, next *activity
}

func (a *activity) isWrite() bool { return a.kind <= exclusive }

func (a *activity) finished() <-chan struct{} {
	if a.done == nil {
		a.done = make(chan struct{})
	}
	return a.done
}

// obstacle returns what a write must wait for, if anything.
func (s *stripe) obstacle(write *activity) *activity {
	for a := s.activities; a != nil; a = a.next {
		switch {
		case a.key != write.key:
		case a.kind == landing && a.mask.Any(write.span):
			return a
		case a.kind == discarding && write.wholeBlocks:
		case a.isWrite() && max(a.kind, write.kind) != absorbing && a.span.First < write.span.End && write.span.First < a.span.End:
			return a
		}
	}
	return nil
}

// begin registers an activity. A write must have no obstacle.
func (s *stripe) begin(fresh *activity) {
	for a := s.activities; a != nil; a = a.next {
		switch {
		case a.key != fresh.key:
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
