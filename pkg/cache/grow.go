package cache

import (
	"context"
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// Grow gives the volume a larger size, which its disk must have by now. It wakes the disk, and requests
// go on meanwhile. A size that is no larger changes nothing. After a power cut the volume has either size.
func (v *Volume) Grow(ctx context.Context, size int64) error {
	entry := v.record.Entry()
	if entry.Size = size - size%v.sets.SectorSize; entry.Size <= v.sets.Size() {
		return nil
	}
	if err := entry.Fits(v.c.keeper.Geometry); err != nil {
		return err
	}
	return v.disk.Need(backing.ForVerify, 0, 0, func(disk *backing.Use) error {
		if err := disk.Extend(entry.Size); err != nil {
			return err
		}
		err := v.storeSize(entry.Size)
		if errors.Is(err, slots.ErrNoPartials) { // a clean last block needs none
			if err = v.Drain(ctx, nil); err == nil {
				err = v.storeSize(entry.Size)
			}
		}
		if err != nil {
			return err
		}
		// This measures the new end. If it fails, so will the requests that need the disk, and a later flush makes up for it.
		if disk.Seal() == nil {
			return v.record.Save()
		}
		return nil
	})
}

func (v *Volume) storeSize(size int64) error {
	v.c.admin.Lock()
	defer v.c.admin.Unlock()
	if size <= v.sets.Size() {
		return nil
	}
	err := v.record.Grow(size)
	v.plan.Tell(func(plan *policy.Volume, _ time.Time) { plan.Grow(v.sets.Size()) })
	return err
}
