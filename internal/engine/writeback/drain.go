package writeback

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/handover"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// Drain writes all dirty data to the disk, and flushes it. progress may be nil.
func (w *Writer) Drain(ctx context.Context, progress func(left int64)) error {
	defer w.StopHolding()()
	w.awaitWrites()
	if w.isDirty() || w.disk.Unflushed() {
		if err := w.disk.Need(backing.ForDrain, 0, 0, func(disk *backing.Use) error { return w.drain(ctx, disk, progress) }); err != nil {
			_ = w.all.keeper.Commit() // keeps the progress; the first error is the one to report
			return w.noteFailure(ctx, err)
		}
	} else if w.record.Trims.Waiting() {
		if err := w.trimIfUp(ctx); err != nil {
			return err
		}
		w.disk.SealIfUp()
	}
	w.WholeIfClean()
	return w.commitIfPossible()
}

func (w *Writer) drain(ctx context.Context, disk *backing.Use, progress func(left int64)) error {
	report := func() {
		if progress != nil {
			progress(w.sets.Usage().DirtyBlocks * slots.BlockSize)
		}
	}
	for w.isDirty() {
		err := w.pass(ctx, disk, report)
		if report(); err != nil {
			return err
		}
		if w.isDirty() {
			time.Sleep(time.Millisecond) // a write holds the rest, and is about to clean it
		}
	}
	if err := w.trimIfClean(ctx, disk); err != nil {
		return err
	}
	return disk.SealIfNeeded()
}

func (w *Writer) commitIfPossible() error {
	if w.all.table.SSD.JournalFailed() {
		return nil
	}
	return w.all.keeper.Commit()
}

// awaitWrites returns once the writes to the SSD that were under way have ended.
func (w *Writer) awaitWrites() {
	w.Gate.Lock()
	defer w.Gate.Unlock()
}

// PrepareStandby makes the disk whole, unless that would take a sleeping disk of its group, flushes it and marks it as resting.
func (w *Writer) PrepareStandby(ctx context.Context, disk *backing.Use) error {
	r, err := w.beginRound(ctx, "")
	if err != nil {
		return err
	}
	defer r.end()
	r.forStandby, r.disks[w] = true, disk
	err = r.reachInstant(ctx, func(m *Writer, disk *backing.Use) error { return m.pass(ctx, disk, nil) })
	if err == nil || errors.Is(err, errApart) && !r.unfinished() {
		err = disk.SealIfNeeded()
	}
	if err == nil {
		err = w.commitIfPossible()
	}
	if err != nil {
		return w.noteFailure(ctx, err)
	}
	// In this order, a need either finds the flag and lowers it, or has cancelled ctx by the time we look.
	w.disk.SetResting(true)
	if err = ctx.Err(); err != nil {
		w.disk.SetResting(false)
	}
	return err
}

// CheckSSD gives up a cache device that is no longer there, while what it holds can still be read.
func (all *Writers) CheckSSD() {
	if all.table.SSD.JournalFailed() {
		return
	}
	if err := all.keeper.DoubtSSD(); err != nil {
		all.table.SSD.Worsen(slots.Failing)
		for _, w := range all.list() {
			w.awaitWrites()
		}
		all.keeper.GiveUp(err)
	}
}

// Retire frees a volume from a cache whose journal has failed. The journal still lists the volume's
// sets, and if the device came back they would be laid over newer data. So the disk takes no write
// until it has all dirty data, and the superblock or the Store says that those records are void.
func (w *Writer) Retire(ctx context.Context) error {
	if err := w.retireLock.LockUnless(ctx); err != nil {
		return err
	}
	defer w.retireLock.Unlock()
	if w.sets.Retirement() == slots.Retired {
		return nil
	}
	absorbed := w.sets.Absorbed.Count()
	err := w.Drain(ctx, nil)
	if err == nil {
		err = w.record.VoidSets()
	}
	if err != nil {
		w.sets.Retire(slots.Stranded)
		return fmt.Errorf("%w, and the volume cannot do without it: %w", slots.ErrCacheFailed, err)
	}
	w.sets.Absorbed.CatchUp(absorbed)
	w.all.table.Log.Set(w.sets.ID, handover.Unrecorded, false)
	w.sets.Retire(slots.Retired)
	w.record.Log.Warn("the disk has all data, and now serves the volume alone")
	return nil
}
