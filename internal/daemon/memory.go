package daemon

import (
	"context"
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ssdcached/ssdcached/internal/units"
)

// settleMemory gives back what recovery used, and keeps the heap near its live size. Hits allocate
// nothing, so collections stay rare even with little headroom.
func (d *Daemon) settleMemory() {
	debug.FreeOSMemory()
	if os.Getenv("GOGC") != "" {
		return
	}
	const headroom = 16 * units.MiB
	percent := int(max(5, min(100, math.Round(100*headroom/float64(runtimeMetric("/gc/heap/live:bytes"))))))
	debug.SetGCPercent(percent)
	if os.Getenv("GOMEMLIMIT") == "" {
		d.workers.Go(func() { spareCollections(d.life, percent, time.Minute) })
	}
}

// spareCollections stops the collection that the runtime forces every two minutes, which takes half a
// second with 2 TiB cached. It does so only under a percentage, so after a calm span a limit stands in
// for that, up to the next collection.
func spareCollections(ctx context.Context, percent int, calm time.Duration) {
	for ctx.Err() == nil {
		collected := make(chan struct{})
		runtime.AddCleanup(new([64]byte), func(c chan struct{}) { close(c) }, collected)
		select {
		case <-ctx.Done():
		case <-collected:
		case <-time.After(calm):
			debug.SetMemoryLimit(limitAtHeapGoal())
			debug.SetGCPercent(-1)
			select {
			case <-ctx.Done():
			case <-collected:
			}
			debug.SetGCPercent(percent)
			debug.SetMemoryLimit(math.MaxInt64)
		}
	}
}

// limitAtHeapGoal returns the limit that starts a collection about where the percentage would.
func limitAtHeapGoal() int64 {
	beside := runtimeMetric("/memory/classes/total:bytes")
	for _, class := range []string{"objects", "free", "released"} {
		beside -= runtimeMetric("/memory/classes/heap/" + class + ":bytes")
	}
	goal := runtimeMetric("/gc/heap/goal:bytes")
	return beside + goal + max(goal/32, units.MiB) // the runtime holds this much back
}

func runtimeMetric(name string) int64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
