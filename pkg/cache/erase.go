package cache

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// eraser clears what volumes have left on the cache device. Nothing records which slots a volume once
// had, so it clears every byte that no volume holds now.
type eraser struct {
	eraseLock turn                     // outermost
	leavings  uint64                   // counts the calls of owesErasing; guarded by commitLock
	unerased  atomic.Pointer[[]string] // as in the superblock
}

// Unerased is Header.Unerased, without waiting for a commit.
func (c *Cache) Unerased() []string { return slices.Clone(*c.unerased.Load()) }

// setUnerased needs commitLock.
func (c *Cache) setUnerased(names []string) {
	c.journal.Super.Unerased = names
	c.unerased.Store(&names)
}

// owesErasing notes, for the next superblock, that a volume has left its slots. The caller holds commitLock.
func (c *Cache) owesErasing(name string) {
	const remembered = 16 // the names are only for people
	names := slices.DeleteFunc(slices.Clone(c.journal.Super.Unerased), func(other string) bool { return other == name })
	c.setUnerased(append(names[max(0, len(names)+1-remembered):], name))
	c.leavings++
}

// Vacate takes all of a volume's data out of the cache, for Erase to clear. The volume must be
// drained, and must have been in PassThrough mode since before it was connected.
func (v *Volume) Vacate(ctx context.Context) error {
	c := v.c
	if v.usage().DirtySets > 0 {
		return ErrDirty
	}
	if err := v.evictUntilEmpty(ctx, false); err != nil {
		return err
	}
	c.commitLock.take()
	defer c.commitLock.give()
	c.owesErasing(v.Info().Name)
	return c.commitLocked(snapshot)
}

// Erase overwrites the data of the volumes in Header.Unerased, while the others are served. It reads
// all of the device that is not in use, and writes only where that is not zero. Until it has
// succeeded the names stay on record, and the next call goes on. progress may be nil.
func (c *Cache) Erase(ctx context.Context, progress func(done, total int64)) error {
	if err := c.eraseLock.takeUnless(ctx); err != nil {
		return err
	}
	defer c.eraseLock.give()
	c.commitLock.take()
	defer c.commitLock.give()
	for len(c.journal.Super.Unerased) > 0 {
		before := c.leavings
		c.commitLock.give()
		err := c.eraseSlots(ctx, progress)
		c.commitLock.take()
		if err != nil {
			return err
		}
		if names := c.journal.Super.Unerased; c.leavings == before {
			c.journal.Super.Unerased = nil
			if err := c.commitLocked(snapshot); err != nil { // flushes the zeros first
				c.journal.Super.Unerased = names
				return err
			}
			c.setUnerased(nil)
		}
	}
	return nil
}

// eraseSlots goes on past a bad spot, and returns the first error.
func (c *Cache) eraseSlots(ctx context.Context, progress func(done, total int64)) (failure error) {
	buf := borrowChunk()
	defer chunks.Put(buf)
	size := c.geometry.SetSize
	c.checkSSD()
	for slot := range setmap.Slot(len(c.slots)) {
		for start := int64(0); start < size; {
			if c.degraded.Load() { // it may no longer be our device
				return ErrCacheFailed
			} else if err := ctx.Err(); err != nil {
				return err
			}
			chunk := extent{start, min(size, start+chunkSize)}
			unheld, release := c.reserveUnheld(slot, chunk)
			if release == nil {
				_ = await.Pause(ctx, time.Millisecond) // the next round returns the error
				continue
			}
			failure = cmp.Or(failure, c.zero(slot, unheld, buf[:]))
			release()
			start = chunk.end
		}
		if progress != nil {
			progress(int64(slot+1)*size, int64(len(c.slots))*size)
		}
	}
	return failure
}

// reserveUnheld returns the parts of a chunk that hold no volume's data, and keeps writes and fills
// from them until release. That is nil if the slot is busy.
func (c *Cache) reserveUnheld(slot setmap.Slot, chunk extent) (unheld []extent, release func()) {
	s, key := c.lockOwner(slot)
	if s == nil {
		// A slot enters the pool only once the journal has it as free.
		if !c.sets.Withhold(slot) {
			return nil, nil
		}
		return []extent{chunk}, func() {
			c.sets.EndWithholding()
			c.room.fire()
		}
	}
	defer s.mu.Unlock()
	v := c.volume(key.Volume)
	if v == nil || c.slots[slot].has(leaving) {
		return nil, nil
	}
	// A block that the disk's end cuts short counts as valid, although its rest may never have been written.
	onDisk := v.onDisk(key.Set)
	unheld = gather(chunk, func(block int) sectorMask { return ^(c.held(s, slot, block) & sectorsOf(onDisk, block)) })
	if len(unheld) == 0 {
		return nil, func() {}
	}
	// A reader may still be copying a block that has since been dropped.
	if c.inUse(s, slot) || s.find(key, (*activity).isWrite) != nil {
		return nil, nil
	}
	a := &activity{key: key, kind: landing, mask: setmap.NewBitmap(c.geometry.BlocksPerSet())}
	for _, e := range unheld {
		a.mask.Add(e.blocks())
	}
	s.cancelFills(key, a.mask)
	s.begin(a)
	c.slots[slot].users++
	return unheld, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		c.slots[slot].users--
		s.end(a)
	}
}

// zero clears those of some reserved extents, all of one chunk, that are not zero or can't be read.
func (c *Cache) zero(slot setmap.Slot, extents []extent, buf []byte) error {
	if len(extents) == 0 {
		return nil
	}
	span := bytesOf(extent{extents[0].start, extents[len(extents)-1].end}.blocks())
	sparse, ok := c.device.(interface {
		Hole(offset, length int64) bool
	})
	if ok && sparse.Hole(c.geometry.SlotOffset(slot)+span.start, span.length()) {
		return nil
	}
	if c.readSlot(slot, buf[:span.length()], span.start) == nil {
		extents = slices.DeleteFunc(extents, func(e extent) bool { return bytes.Equal(e.of(buf, span.start), zeroes[:e.length()]) })
	}
	// The journal may still list blocks that the slot's owner has dropped.
	if _, mapped := c.sets.Owner(slot); mapped && len(extents) > 0 {
		if err := c.commit(); err != nil {
			return err
		}
	}
	for _, e := range extents {
		if err := c.writeSlot(slot, zeroes[:e.length()], e.start); err != nil {
			c.ssdFailed(slot, e, err)
			return fmt.Errorf("writing the cache device: %w", err)
		}
	}
	return nil
}
