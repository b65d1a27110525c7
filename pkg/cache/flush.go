package cache

import (
	"context"
	"errors"

	"github.com/ssdcached/ssdcached/internal/engine/medium"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// Flush makes durable every write that has returned. It involves the disk only if the disk has taken
// a write that the cache does not hold. Once it has failed, it fails until BeginUse.
func (v *Volume) Flush() error {
	v.counters.flushes.Add(1)
	_ = v.disk.Check(false) // without its disk, the volume fails flushes only if the cache lacks a write
	v.c.writers.CheckSSD()
	var err error
	if v.sets.Absorbed.Behind() {
		err = v.c.keeper.Commit()
	}
	// The cache device may hold our data and only be unable to say so, or be gone. The disk can still take it.
	if ssd := v.c.table.SSD; (err != nil || ssd.Presence() != slots.Intact && ssd.JournalFailed()) && !v.disk.FlushFailed() {
		err = v.back.Retire(context.Background())
	}
	if err == nil {
		err = v.disk.FlushChanges()
	}
	if err != nil {
		v.disk.SetFlushFailed(true)
	}
	if v.disk.FlushFailed() {
		return errors.Join(ErrFlushFailed, err)
	}
	return nil
}

// TryFlush is a Flush that has nothing to do. It never blocks. If it returns false, call Flush.
func (v *Volume) TryFlush() (done bool) {
	if v.sets.Absorbed.Behind() || v.disk.Changes.Behind() || v.disk.FlushFailed() {
		return false
	}
	disk := v.disk.Connection()
	done = (disk == nil || medium.SurelyPresent(disk.Device)) && (v.sets.Retirement() == slots.Retired || medium.SurelyPresent(v.c.table.SSD.Raw))
	if done {
		v.counters.flushes.Add(1)
	}
	return done
}

// PrepareFlush does the cache device's part of the next flush, unless that could take long. It never
// involves the disk, and leaves any failure for Flush to report.
func (v *Volume) PrepareFlush() {
	if v.sets.Absorbed.Behind() {
		v.c.keeper.CommitIfBrief()
	}
}
