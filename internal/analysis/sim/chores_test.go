package sim

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

// files goes through count files in random order. Each lies at the start of its own stretch of the given length.
func (w *workload) files(op trace.Op, base int64, count int, size, stretch int64, rate float64) *workload {
	for _, file := range w.random.Perm(count) {
		for offset, end := base+int64(file)*stretch, base+int64(file)*stretch+size; offset < end; offset += mib {
			length := min(mib, end-offset)
			w.add(op, offset, length, seconds(float64(length)/rate))
		}
	}
	return w
}

// chores each go once through several times a cache of 1 GiB.
var chores = map[string]func(*workload){
	"a scrub":                 func(w *workload) { w.files(trace.Read, 1000*gib, 1, 8*gib, 0, 120e6) },
	"a backup of films":       func(w *workload) { w.files(trace.Read, 1000*gib, 40, 100*mib, gib, 100e6) },
	"a backup of photos":      func(w *workload) { w.files(trace.Read, 1000*gib, 1500, 3*mib+12*kib, 3*mib+12*kib, 50e6) },
	"a slow backup":           func(w *workload) { w.files(trace.Read, 1000*gib, 1000, 4*mib, 9*mib, 2e6) },
	"a backup of small files": func(w *workload) { w.files(trace.Read, 1000*gib, 5000, 20*kib, 3*mib, 2e6) },
	"seeding":                 func(w *workload) { w.files(trace.Read, 1000*gib, 2000, 2*mib, 20*mib, 0.5e6) },
	"a copy of a film":        func(w *workload) { w.files(trace.Write, 1000*gib, 1, 4*gib, 0, 100e6) },
	"a copy of photos":        func(w *workload) { w.files(trace.Write, 1000*gib, 1500, 3*mib+12*kib, 3*mib+12*kib, 100e6) },
	"a copy of small files":   func(w *workload) { w.files(trace.Write, 1000*gib, 5000, 100*kib, 2*mib, 20e6) },
	"a copy at 1 GB/s":        func(w *workload) { w.files(trace.Write, 1000*gib, 500, 8*mib, 10*mib, 1e9) },
	"a parity sync": func(w *workload) {
		for offset := int64(1000 * gib); offset < 1020*gib; offset += 6 * mib {
			w.add(trace.Read, offset+30*mib, mib, 20*time.Millisecond).add(trace.Write, offset, mib, 20*time.Millisecond)
		}
	},
	"a backup of folders": func(w *workload) {
		for folder := range int64(600) {
			w.files(trace.Read, 1000*gib+folder*gib, 100, 44*kib, 44*kib, 10e6)
		}
	},
}

func TestChoresLeaveTheWorkingSetAndItsBudget(t *testing.T) {
	long(t)
	const places, seed = 450, 1
	for name, chore := range chores {
		config, w := defaults(gib), newWorkload(seed)
		visit := func() { w.files(trace.Read, 100*gib, places, 64*kib, 16*mib, 64*kib).wait(time.Hour) }
		// The first fill goes on a scrub, and the working set comes in on the next day's budget.
		w.files(trace.Read, 3000*gib, 1, 2*gib, 0, 120e6).wait(day)
		visit()
		visit()
		visit()
		w.wait(day)
		before := w.run(t, config)
		for range 2 { // a chore that is repeated is still no working set
			w.random = rand.New(rand.NewPCG(seed, 1))
			chore(w)
			w.wait(time.Hour)
		}
		after := w.run(t, config)
		visit()
		filled, hits := after.FilledBytes-before.FilledBytes, w.run(t, config).ReadHits-after.ReadHits
		t.Logf("%s: %d MiB filled, %d hits", name, filled/mib, hits)
		if filled > config.CacheSize/2 || hits < places {
			t.Errorf("seed %d: %s, twice, filled %d MiB, and left %d of %d places", seed, name, filled/mib, hits, places)
		}
	}
}

func TestABackupDoesNotCostTheDaysSleep(t *testing.T) {
	long(t)
	w := newWorkload(2).add(trace.Read, 0, 4096, time.Hour).files(trace.Read, 0, 200, gib, 5*gib, 100*mib)
	for w.now = 9 * time.Hour; w.now < 17*time.Hour; w.wait(2 * time.Minute) {
		w.scatter(trace.Read, 3000*gib, 200*mib, 5, 10*time.Millisecond)
	}
	w.wait(time.Hour).files(trace.Read, 2000*gib, 1, 4*gib, 0, 0.6e6)
	w.now = day
	if r := w.add(trace.Read, 0, 4096, 0).run(t, defaults(64*gib)); r.Joules > r.Baselines.HDIdle.Joules/2 || r.SpinUps > 8 {
		t.Errorf("seed 2: %.0f J and %d spin-ups, against hd-idle's %.0f J", r.Joules, r.SpinUps, r.Baselines.HDIdle.Joules)
	}
}
