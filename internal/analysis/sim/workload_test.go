package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

const (
	kib, mib, gib = units.KiB, units.MiB, units.GiB
	day           = 24 * time.Hour
)

// long marks a test that moves too much for the race detector, which slows it tenfold.
func long(t *testing.T) {
	if racetest.Enabled() || testing.Short() {
		t.Skip("a long test")
	}
}

// workload builds a trace, one request after another.
type workload struct {
	now      time.Duration
	requests []trace.Request
	random   *rand.Rand
}

func newWorkload(seed uint64) *workload { return &workload{random: rand.New(rand.NewPCG(seed, 0))} }

func (w *workload) add(op trace.Op, offset, length int64, pause time.Duration) *workload {
	w.requests = append(w.requests, trace.Request{Time: w.now, Op: op, Offset: offset, Length: length})
	w.now += pause
	return w
}

func (w *workload) wait(pause time.Duration) *workload {
	w.now += pause
	return w
}

// stream goes through a range in requests of 128 KiB, at a rate in bytes a second.
func (w *workload) stream(op trace.Op, offset, length int64, rate float64) *workload {
	for end := offset + length; offset < end; offset += 128 * kib {
		w.add(op, offset, 128*kib, seconds(128*kib/rate))
	}
	return w
}

// scatter makes requests of 4 KiB at random places in a range.
func (w *workload) scatter(op trace.Op, offset, length int64, count int, pause time.Duration) *workload {
	for range count {
		w.add(op, offset+w.random.Int64N(length/blockSize)*blockSize, blockSize, pause)
	}
	return w
}

func defaults(cacheSize int64) Config {
	return Config{CacheSize: cacheSize, SetSize: mib, DiskSize: 4000 * gib, Drive: Reference, MaxSpinUps: 24, MaxDirtyAge: day}
}

func (w *workload) run(t testing.TB, config Config) *Result {
	t.Helper()
	requests := tracetest.Generate(t, len(w.requests), func(i int) trace.Request { return w.requests[i] })
	result, err := Run(requests, config)
	if err != nil {
		t.Fatal(err)
	}
	return result
}
