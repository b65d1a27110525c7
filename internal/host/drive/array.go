package drive

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// awaitQuiet waits until md has nothing more to write. Some time after the last write it marks the array clean and clears
// its bitmap, on every member, which would wake them all.
func (l *layout) awaitQuiet(ctx context.Context) error {
	var quiet time.Duration
	for _, node := range l.stack {
		switch action := node.Attr("md/sync_action"); action {
		case "": // not an array, or one without redundancy
		case "idle", "frozen":
			quiet = max(quiet, metadataDelay(node))
		default:
			return fmt.Errorf("%s is busy with a %s", node.DevPath(), action)
		}
	}
	if quiet == 0 {
		return nil
	}
	const step, patience = time.Second, 4
	last := l.meter.read()
	giveUp := time.Now().Add(patience * quiet)
	for quietSince := l.meter.lastChange(); time.Since(quietSince) < quiet; quietSince = l.meter.lastChange() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(step):
		}
		if l.meter.read().Foreign != last.Foreign || time.Now().After(giveUp) {
			return errors.New("the array's drives are still in use")
		}
	}
	return nil
}

// metadataDelay bounds the silence before md's next write of its own.
func metadataDelay(array sysfs.Node) time.Duration {
	seconds := func(attr string) time.Duration {
		value, _ := strconv.ParseFloat(array.Attr(attr), 64)
		return time.Duration(value * float64(time.Second))
	}
	delay := seconds("md/safe_mode_delay")
	if location := array.Attr("md/bitmap/location"); location != "" && location != "none" {
		const passes = 3 // a bit is aged, cleared and written in successive passes
		delay += passes * seconds("md/bitmap/time_base")
	}
	return delay + time.Second
}
