package cache

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// claim gives a set a free slot. The caller holds the stripe.
func (v *Volume) claim(key setmap.Key, class setmap.Class) (setmap.Slot, bool) {
	c := v.c
	if v.pinned(key.Set) {
		class = setmap.Pinned
	}
	slot, ok := c.sets.Claim(key, class)
	if ok {
		c.markChanged(slot)
	}
	if c.sets.Free() == c.sets.Reserve()/2 {
		c.attention.Raise()
	}
	return slot, ok
}

// lockWithSlot locks a set, having given it a slot if one is free or can be evicted. It never waits for a disk.
func (v *Volume) lockWithSlot(key setmap.Key, class setmap.Class) (s *stripe, slot setmap.Slot, ok bool) {
	c := v.c
	for hopeful := true; ; {
		s = c.lock(key)
		if c.degraded.Load() {
			return s, 0, false
		}
		if slot, ok = c.sets.Lookup(key); !ok {
			slot, ok = v.claim(key, class)
		}
		if ok = ok && !c.slots[slot].has(leaving); ok || !hopeful {
			return s, slot, ok
		}
		s.mu.Unlock()
		hopeful = c.refillPool()
	}
}

// hasItsShare reports whether a volume has as many dirty sets as it may. What is left over keeps the
// hottest clean sets cached, and other volumes going while this one's disk is busy or dead.
func (v *Volume) hasItsShare() bool {
	c, dirty := v.c, v.usage().DirtySets
	if len(c.Volumes()) > 1 && dirty >= len(c.slots)*3/4 {
		return true
	}
	// Without a disk to wait for, taking the write matters more.
	usable := len(c.slots) - c.sets.Count(setmap.Pinned)
	return dirty > 0 && dirty >= usable-usable/10-c.sets.Reserve() && v.canWriteBack()
}

func (v *Volume) canWriteBack() bool { return !v.stuck.Load() && v.connection.Load() != nil }

// awaitRoom returns true when a write is worth trying again, and false if the disk should take it.
// A writer waits for its own disk only, never for another volume's.
func (v *Volume) awaitRoom() bool {
	c := v.c
	progress := c.room.next()
	if !v.hasItsShare() && c.refillPool() {
		return true
	}
	if v.usage().DirtySets == 0 || !v.canWriteBack() {
		return false
	}
	v.counters.stalls.Add(1)
	v.waitingToFit.Add(1)
	defer v.waitingToFit.Add(-1)
	v.work.Raise()
	select {
	case <-progress:
	case <-time.After(time.Second): // slots also come free when their readers finish
	}
	return true
}

// refillPool evicts clean sets until the reserve is free again. It reports whether any slot is free.
func (c *Cache) refillPool() bool {
	c.commitLock.take()
	defer c.commitLock.give()
	var victims []setmap.Slot
	for len(victims) < c.sets.Reserve()-c.sets.Free() && !c.journalFailed() {
		slot, ok := c.sets.Victim(func(slot setmap.Slot) bool { return c.condemn(slot, false) })
		if !ok {
			break
		}
		victims = append(victims, slot)
	}
	if c.free(victims) == nil {
		c.evictions.Add(int64(len(victims)))
	}
	return c.sets.Free() > 0
}

// condemn empties a slot that nobody uses. It keeps its place in the table until free, so that a
// write to the set finds out that it must wait. The caller holds commitLock.
func (c *Cache) condemn(slot setmap.Slot, evenIfDirty bool) bool {
	s, _ := c.lockOwner(slot)
	if s == nil {
		return false
	}
	defer s.mu.Unlock()
	control := &c.slots[slot]
	if c.inUse(s, slot) || control.has(leaving) || !evenIfDirty && c.sets.HasDirty(slot) {
		return false
	}
	c.markClean(s, slot, c.wholeSet())
	c.sets.MarkInvalid(slot, c.wholeSet())
	control.drop(open | opening | openOnRecord | recentlyOpen)
	control.set(leaving)
	c.markChanged(slot)
	return true
}

// free makes the end of condemned slots' mappings durable, and only then lets others have the slots.
func (c *Cache) free(slots []setmap.Slot) error {
	if len(slots) == 0 {
		return nil
	}
	if err := c.commitLocked(changesOnly); err != nil {
		return err
	}
	for _, slot := range slots {
		s, _ := c.lockOwner(slot)
		c.slots[slot].drop(leaving)
		c.sets.Release(slot)
		s.mu.Unlock()
	}
	c.room.fire()
	return nil
}

// eachSlot visits the slots that the volume has, with no lock held.
func (v *Volume) eachSlot(visit func(setmap.Slot, setmap.Set)) {
	for slot := range setmap.Slot(len(v.c.slots)) {
		if key, mapped := v.c.sets.Owner(slot); mapped && key.Volume == v.id {
			visit(slot, key.Set)
		}
	}
}

// evictAll takes the volume's sets out of the cache, but for those in use.
func (v *Volume) evictAll(evenIfDirty bool) error {
	c := v.c
	c.commitLock.take()
	defer c.commitLock.give()
	var victims []setmap.Slot
	v.eachSlot(func(slot setmap.Slot, _ setmap.Set) {
		if c.condemn(slot, evenIfDirty) {
			victims = append(victims, slot)
		}
	})
	return c.free(victims)
}
