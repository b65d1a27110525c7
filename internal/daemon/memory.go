package daemon

import (
	"math"
	"os"
	"runtime/debug"
	"runtime/metrics"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

// fitHeap gives back what recovery used, and keeps the heap near its live size. Hits allocate
// nothing, so collections stay rare even with little headroom.
func fitHeap() {
	debug.FreeOSMemory()
	if os.Getenv("GOGC") != "" {
		return
	}
	const headroom = 16 * units.MiB
	debug.SetGCPercent(int(max(5, min(100, math.Round(100*headroom/float64(liveHeap()))))))
}

func liveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}
