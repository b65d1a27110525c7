package daemon

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/units"
)

var garbage []byte

func TestGarbageIsStillCollectedAfterACalm(t *testing.T) {
	percent := func() int64 { return runtimeMetric("/gc/gogc:percent") }
	before := percent()
	ctx, stop := context.WithCancel(t.Context())
	var sparing sync.WaitGroup
	sparing.Go(func() { spareCollections(ctx, int(before), time.Millisecond) })
	for percent() >= 0 {
		runtime.Gosched()
	}
	cycles := runtimeMetric("/gc/cycles/total:gc-cycles")
	for range 256 {
		garbage = make([]byte, units.MiB)
	}
	if runtimeMetric("/gc/cycles/total:gc-cycles") == cycles {
		t.Error("256 MiB of garbage started no collection")
	}
	stop()
	if sparing.Wait(); percent() != before {
		t.Errorf("the percentage was left at %d, not %d", percent(), before)
	}
}
