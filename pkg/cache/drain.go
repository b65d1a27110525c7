package cache

import (
	"context"
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/handover"
)

// Drain writes all dirty data to the disk, and flushes it. Meanwhile writes go through to the disk,
// so it ends under any load. progress, if not nil, hears how many dirty bytes are left.
// After an error, what could be saved has been, and the rest is still dirty.
func (v *Volume) Drain(ctx context.Context, progress func(left int64)) error {
	v.draining.Add(1)
	defer v.alignGroup()
	defer v.draining.Add(-1)
	v.alignGroup()
	v.awaitAbsorbing()
	report := func() {
		if progress != nil {
			progress(v.usage().DirtyBlocks * blockSize)
		}
	}
	if v.usage().DirtySets > 0 || v.bypassed.behind() {
		err := v.withDisk(reasonDrain, 0, 0, func(disk *diskUse) error {
			for v.usage().DirtySets > 0 {
				err := v.writeBackPass(ctx, disk, report)
				if report(); err != nil {
					return err
				}
				if v.usage().DirtySets > 0 {
					time.Sleep(time.Millisecond) // a write holds the rest, and is about to clean it
				}
			}
			if err := v.trimIfClean(ctx, disk); err != nil {
				return err
			}
			return v.seal(disk)
		})
		if err != nil {
			_ = v.c.commit() // keeps the progress; the first error is the one to report
			return err
		}
	} else if v.trimsWaiting() {
		if err := v.trimIfUp(ctx); err != nil {
			return err
		}
		v.sealIfUp()
	}
	if v.wholeIfClean(); v.c.journalFailed() {
		return nil
	}
	return v.c.commit()
}

// awaitAbsorbing returns once the writes to the SSD that were under way have ended.
func (v *Volume) awaitAbsorbing() {
	v.gate.Lock()
	defer v.gate.Unlock()
}

// PrepareStandby makes the disk a whole copy of the volume as it was at one instant, and flushes it.
// If that would take a sleeping disk of its group, all stay whole as of an earlier instant.
// It does not go through Power: the caller is the Power, and cancels ctx when the disk is needed.
func (v *Volume) PrepareStandby(ctx context.Context) error {
	conn := v.connection.Load()
	if conn == nil {
		return ErrOffline
	}
	disk := &diskUse{v, conn}
	v.fetchAhead(ctx, disk, func() bool { return true })
	w, err := v.newCrew(ctx, "")
	if err != nil {
		return err
	}
	defer w.dismiss()
	w.resting, w.disks[v] = true, disk
	yielders := map[*Volume]*yielder{}
	for _, m := range w.members {
		yielders[m] = m.newYielder()
	}
	err = w.writeBackWhole(ctx, func(disk *diskUse) error {
		yield := yielders[disk.v]
		yield.beforePass(ctx)
		return disk.v.writeBackPass(ctx, disk, func() { yield.betweenBatches(ctx) })
	})
	if errors.Is(err, errApart) && !w.unfinished() {
		err = nil
	}
	if err == nil {
		err = v.seal(disk)
	}
	if err == nil && !v.c.journalFailed() {
		err = v.c.commit()
	}
	if err != nil {
		return err
	}
	// In this order, a need either finds the flag and lowers it, or has cancelled ctx by the time we look.
	v.c.handover.Set(v.id, handover.Resting, true)
	if err := ctx.Err(); err != nil {
		v.c.handover.Set(v.id, handover.Resting, false)
		return err
	}
	v.lastAnswer.Store(nil)
	return nil
}

// Resting reports whether the disk was prepared for standby, by this process or its predecessor, and
// has had no request since.
func (v *Volume) Resting() bool { return v.c.handover.Has(v.id, handover.Resting) }

// EndRest notes that the disk spins although it has had no request, so that a successor does not take it for asleep.
func (v *Volume) EndRest() { v.c.handover.Set(v.id, handover.Resting, false) }

// comeToRest does the last of a volume's work before Close.
func (v *Volume) comeToRest() (err error) {
	if v.connection.Load() != nil && v.needsSeal() {
		err = v.withDisk(reasonFlush, 0, 0, v.seal)
	} else if v.watch.Unmeasured() {
		v.sealIfUp()
	}
	v.closeQuietSets(v.ageOpenSets())
	return err
}
