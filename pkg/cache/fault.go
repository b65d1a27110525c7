package cache

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// The cache device is given up on when requests fail in this many of its slots within the window.
// Counting slots keeps one bad spot, however often it is read, from ending the caching.
const (
	failingSlots  = 4
	failureWindow = time.Hour
)

var (
	errJournal   = fmt.Errorf("%w: its journal cannot be written", ErrCacheFailed)
	errUntrusted = errors.New("the block was not yet durable when a flush of the cache device failed")
)

// faults is what is known of the cache device's failures.
type faults struct {
	degraded  atomic.Bool // every volume drains, and passes requests through
	noJournal atomic.Bool
	// mayHaveHoles says that the device was deleted, replaced or cut short.
	mayHaveHoles atomic.Bool
	overwritten  atomic.Bool // by another program, so that nothing on it is ours
	ssdErrors    atomic.Int64
	inSession    bool // the handover log is ours and not a predecessor's; guarded by commitLock

	faultMu   sync.Mutex // nests inside a stripe
	failedAt  map[setmap.Slot]time.Time
	untrusted map[setmap.Key]setmap.Bitmap
}

func (c *Cache) journalFailed() bool { return c.noJournal.Load() }

// ssdFailed counts a failed request for a slot's data.
func (c *Cache) ssdFailed(slot setmap.Slot, e extent, err error) {
	c.ssdErrors.Add(1)
	if c.degraded.Load() {
		return
	}
	c.faultMu.Lock()
	now := time.Now()
	for other, at := range c.failedAt {
		if now.Sub(at) > failureWindow {
			delete(c.failedAt, other)
		}
	}
	if c.failedAt == nil {
		c.failedAt = map[setmap.Slot]time.Time{}
	}
	_, known := c.failedAt[slot]
	c.failedAt[slot] = now
	failing := len(c.failedAt) >= failingSlots
	c.faultMu.Unlock()
	if !known {
		c.log.Warn("the cache device failed a request", "offset", c.geometry.SlotOffset(slot)+e.start, "length", e.length(), "error", err)
	}
	if failing {
		c.degrade()
	}
}

func (c *Cache) degrade() {
	if !c.degraded.Swap(true) {
		c.log.Error("the cache device is failing: dirty data is being written back, and requests now go straight to the disks. Replace it")
	}
	for _, v := range c.Volumes() {
		v.work.Raise()
	}
	c.room.fire()
}

// failJournal ends the journal after a failed commit. A device that fails a flush may have dropped
// what it had not made durable, and a slot would then show its previous owner's bytes. So those
// writes count as lost, as after a power cut: those after the entry flushedUpTo of the handover log.
// The caller holds commitLock.
func (c *Cache) failJournal(cause error, flushedUpTo uint64) error {
	c.ssdErrors.Add(1)
	c.log.Error("the cache device can keep no more records", "error", cause)
	c.noJournal.Store(true)
	if c.inSession {
		c.degrade()
		// Writes that end from here on distrust themselves. This waits out the others.
		for i := range c.stripes {
			c.stripes[i].mu.Lock()
		}
		c.handover.After(flushedUpTo, c.distrust)
		// The other writes are safe only once they are on the disk, as a successor will not know of them.
		for _, v := range c.Volumes() {
			c.handover.Set(v.id, handover.Unrecorded, v.absorbed.behind())
		}
		c.handover.Void()
		for i := range c.stripes {
			c.stripes[i].mu.Unlock()
		}
	}
	return errors.Join(errJournal, cause)
}

func (c *Cache) distrust(w handover.Write) {
	c.handover.Set(w.Volume, handover.FlushFailed, true)
	c.faultMu.Lock()
	defer c.faultMu.Unlock()
	key := setmap.Key{Volume: w.Volume, Set: w.Set}
	if c.untrusted == nil {
		c.untrusted = map[setmap.Key]setmap.Bitmap{}
	}
	if c.untrusted[key] == nil {
		c.untrusted[key] = setmap.NewBitmap(c.geometry.BlocksPerSet())
	}
	c.untrusted[key].Add(extent{int64(w.Start), int64(w.End)}.blocks())
}

// readTrusted reads from a slot, and fails if the bytes may not be the ones that were written.
func (v *Volume) readTrusted(key setmap.Key, slot setmap.Slot, p []byte, start int64) error {
	c, e := v.c, extent{start, start + int64(len(p))}
	if err := c.readSlot(slot, p, start); err != nil {
		c.ssdFailed(slot, e, err)
		return err
	}
	if !c.journalFailed() {
		return nil
	}
	s := c.lock(key)
	defer s.mu.Unlock()
	c.faultMu.Lock()
	defer c.faultMu.Unlock()
	if lost := c.untrusted[key]; lost != nil && lost.Any(e.blocks()) {
		return errUntrusted
	}
	return nil
}

func (v *Volume) retireIfFailed() error {
	if !v.c.journalFailed() || v.retired.Load() {
		return nil
	}
	if v.cannotRetire.Load() { // the worker keeps trying; a request should not wait for each attempt
		return fmt.Errorf("%w, and it holds data that cannot be written back", ErrCacheFailed)
	}
	return v.retire(context.Background())
}

// retire frees a volume from a cache whose journal has failed. The journal still lists the volume's
// sets, and if the device came back they would be laid over newer data. So the disk takes no write
// until it has all dirty data, and the superblock or the Store says that those records are void.
func (v *Volume) retire(ctx context.Context) error {
	if err := v.retireLock.takeUnless(ctx); err != nil {
		return err
	}
	defer v.retireLock.give()
	if v.retired.Load() {
		return nil
	}
	c, absorbed := v.c, v.absorbed.written.Load()
	err := v.Drain(ctx, nil)
	if err == nil {
		var onSSD error
		if !c.overwritten.Load() {
			c.commitLock.take()
			onSSD = journal.Void(c.ssd, v.id)
			c.commitLock.give()
		}
		if err = c.saveVoidance(v, true); onSSD == nil {
			err = nil
		}
	}
	if err != nil {
		v.cannotRetire.Store(true)
		return fmt.Errorf("%w, and the volume cannot do without it: %w", ErrCacheFailed, err)
	}
	v.absorbed.catchUp(absorbed)
	c.handover.Set(v.id, handover.Unrecorded, false)
	if !v.retired.Swap(true) {
		c.log.Warn("the disk has all data, and now serves the volume alone", "volume", v.Info().Name)
	}
	return nil
}
