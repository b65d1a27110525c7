package drive

import (
	"context"
	"errors"
	"time"
)

// awaitQuiet waits until the disks' arrays have nothing more to write. Some time after the last write, md marks an array
// clean and clears its bitmap, on every member, which would wake them all.
func awaitQuiet(ctx context.Context, layouts []*layout) error {
	var longest time.Duration
	quiet, foreign := make([]time.Duration, len(layouts)), make([]uint64, len(layouts))
	for i, l := range layouts {
		for _, a := range *l.arrays.Load() {
			if err := a.busy(); err != nil {
				return err
			}
			quiet[i] = max(quiet[i], a.delay)
		}
		longest, foreign[i] = max(longest, quiet[i]), l.meter.read().Foreign
	}
	const step, patience = time.Second, 4
	inUse, giveUp := errors.New("the array's drives are still in use"), time.Now().Add(patience*longest)
	for {
		settled := true
		for i, l := range layouts {
			if l.meter.read().Foreign != foreign[i] && longest > 0 {
				return inUse
			}
			settled = settled && time.Since(l.meter.lastChange()) >= quiet[i]
		}
		if settled {
			return nil
		} else if time.Now().After(giveUp) {
			return inUse
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(step):
		}
	}
}
