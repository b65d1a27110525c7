package sim

import (
	"math"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

func openRealTrace(t *testing.T, name string) *trace.Reader {
	t.Helper()
	long(t)
	return tracetest.Open(t, name)
}

func TestRealTraces(t *testing.T) {
	type cell struct {
		percent float64 // of always-on
		spinUps int
	}
	// The baselines were computed by another program.
	traces := map[string][3]cell{
		"msr-rsrch_1.csv.gz":            {{22.5, 36}, {16.1, 10}, {16.0, 6}},
		"msr-wdev_1.csv.gz":             {{21.8, 53}, {16.0, 0}, {16.0, 0}},
		"msr-web_0-first100k.csv.gz":    {{100, 0}, {111.0, 250}, {32.0, 28}},
		"linux-mysql.load.gz":           {{100, 0}, {137.7, 37}, {99.9, 0}},
		"linux-webserver-2.load.gz":     {{100, 0}, {100, 0}, {100, 0}},
		"windows-shared-server.load.gz": {{100, 0}, {16.2, 0}, {16.0, 0}},
	}
	product := 1.0
	for name, want := range traces {
		config := defaults(64 * gib)
		config.MaxSpinUps, config.DiskSize = 0, 0
		r, err := Run(openRealTrace(t, name), config)
		if err != nil {
			t.Fatal(err)
		}
		b := r.Baselines
		for i, got := range []Outcome{b.HDIdle, b.Paper, b.Optimum} {
			if percent := 100 * r.shareOfAlwaysOn(got); math.Abs(percent-want[i].percent) > 0.06 || got.SpinUps != want[i].spinUps {
				t.Errorf("%s: baseline %d is %.2f%% with %d spin-ups; want %v", name, i, percent, got.SpinUps, want[i])
			}
		}
		ratio := r.Joules / b.Optimum.Joules
		if product *= ratio; ratio > 1.15 || r.shareOfAlwaysOn(r.Outcome) > 1.05 {
			t.Errorf("%s: %.3f times the optimum and %.3f times always-on", name, ratio, r.shareOfAlwaysOn(r.Outcome))
		}
	}
	if product > 1 {
		t.Errorf("the geometric mean against the optimum is %.3f", math.Pow(product, 1/float64(len(traces))))
	}
}

func TestRealTracesInASmallCache(t *testing.T) {
	names, product := tracetest.Real[:6], 1.0
	for _, name := range names {
		config := defaults(4 * gib)
		config.DiskSize = 0
		r, err := Run(openRealTrace(t, name), config)
		must(t, err)
		product *= r.Joules / r.Baselines.Optimum.Joules
	}
	if mean := math.Pow(product, 1/float64(len(names))); mean > 1.03 {
		t.Errorf("the geometric mean against the optimum is %.3f", mean)
	}
}

func TestEnergyAddsUp(t *testing.T) {
	config := defaults(gib)
	config.Idle, config.FillBudget, config.DiskSize = 10*time.Second, -1, 3*mib
	// The write is written back before the first stop. The read wakes the disk and brings in the other 2 MiB.
	r := newWorkload(1).add(trace.Write, 0, mib, 100*time.Second).add(trace.Read, mib, 4096, 100*time.Second).add(trace.Read, 2*mib, 4096, 0).run(t, config)
	const moving = mib / 150e6
	up := 20 + 2*moving // the write-back and the miss put off a stop; the fetch fits in the timeout
	if want := 5*up + 0.8*(200-up) + 3*3*moving + 200; math.Abs(r.Joules-want) > 1e-6 {
		t.Errorf("%.6f J; want %.6f", r.Joules, want)
	}
	if r.SpinUps != 1 || r.ReadHits != 1 || r.SSDWrittenBytes != 3*mib || r.DiskWrittenBytes != mib {
		t.Errorf("%d spin-ups, %d hits, %d bytes to the SSD and %d to the disk", r.SpinUps, r.ReadHits, r.SSDWrittenBytes, r.DiskWrittenBytes)
	}
}

func TestFetchedDataIsThereOnlyOnceRead(t *testing.T) {
	for pause, hits := range map[time.Duration]int64{100 * time.Millisecond: 0, 2 * time.Second: 1} {
		if r := newWorkload(1).add(trace.Read, gib, 4096, pause).add(trace.Read, gib+50*mib, 4096, 0).run(t, defaults(gib)); r.ReadHits != hits {
			t.Errorf("%d hits 50 MiB away after %v", r.ReadHits, pause)
		}
	}
}

func TestOneMissEvery20Seconds(t *testing.T) {
	long(t)
	strided := newWorkload(1)
	for i := range int64(4320) {
		strided.add(trace.Read, i*900*mib, 4096, 20*time.Second)
	}
	for _, w := range []*workload{strided, newWorkload(1).scatter(trace.Read, 0, 4000*gib, 4320, 20*time.Second)} {
		for _, idle := range []time.Duration{spindown.Auto, 10 * time.Second} {
			config := defaults(64 * gib)
			config.Idle = idle
			r := w.run(t, config)
			if share := r.shareOfAlwaysOn(r.Outcome); r.SpinUps > 24 || share > 1.05 || r.Baselines.Paper.SpinUps < 4000 {
				t.Errorf("idle %v: %d spin-ups and %.3f times always-on", idle, r.SpinUps, share)
			}
		}
	}
}

func TestAFilmPlaysFromTheSSD(t *testing.T) {
	long(t)
	for _, rate := range []float64{0.25e6, 1e6, 5e6} {
		for _, idle := range []time.Duration{spindown.Auto, 2 * time.Second, 10 * time.Second} {
			for _, full := range []bool{false, true} {
				config, w := defaults(gib), newWorkload(1)
				config.Idle = idle
				if full {
					w.scatter(trace.Write, 100*gib, 100*gib, 1500, 0)
				}
				w.add(trace.Write, 0, 4096, time.Hour)
				// Two extents of a file, with a hole between them.
				r := w.stream(trace.Read, gib, 100*mib, rate).stream(trace.Read, gib+108*mib, 91*mib, rate).run(t, config)
				if r.SpinUps > 3 || r.Reads-r.ReadHits > 8 {
					t.Errorf("%v bytes a second, idle %v, full %v: %d spin-ups and %d misses", rate, idle, full, r.SpinUps, r.Reads-r.ReadHits)
				}
			}
		}
	}
}

func TestALongFilmWakesTheDiskAFewTimes(t *testing.T) {
	long(t)
	r := newWorkload(1).add(trace.Write, 0, 4096, time.Hour).stream(trace.Read, 100*gib, 8*gib, 1.2e6).run(t, defaults(64*gib))
	if r.SpinUps > 3 || r.FilledBytes > 20*gib {
		t.Errorf("%d spin-ups and %d MiB filled", r.SpinUps, r.FilledBytes/mib)
	}
}

func TestStreamsLeaveTheWorkingSet(t *testing.T) {
	long(t)
	for name, flood := range map[string]func(*workload) *workload{
		"film":         func(w *workload) *workload { return w.stream(trace.Read, 10*gib, 2*gib, 4e6) },
		"backup read":  func(w *workload) *workload { return w.stream(trace.Read, 10*gib, 2*gib, 100e6) },
		"backup write": func(w *workload) *workload { return w.stream(trace.Write, 10*gib, 2*gib, 100e6) },
	} {
		config, w := defaults(gib), newWorkload(1)
		config.FillBudget = -1
		visit := func() {
			for i := range int64(300) {
				w.add(trace.Read, 100*gib+i%100*gib, 4096, time.Second)
			}
		}
		visit()
		before := flood(w.wait(time.Hour)).run(t, config)
		visit()
		if hits := w.run(t, config).ReadHits - before.ReadHits; hits < 300 {
			t.Errorf("after a %s, %d of 300 reads of the working set hit", name, hits)
		}
	}
}

func TestLatencyFollowsTheDriveModel(t *testing.T) {
	long(t)
	config := defaults(gib)
	config.Drive, config.Idle, config.FillBudget = Calibrated(mechanics(4000*gib, 7200, 150e6)), spindown.Never, 1
	r := newWorkload(1).scatter(trace.Read, 0, 4000*gib, 20000, time.Second).run(t, config)
	m := config.Drive.Mechanics
	if typical := m.Expected(0, 1200*gib, 4096).Seconds() * 1000; math.Abs(r.Mean-typical) > 1 || r.P99 < r.Mean+4 || r.P99 > 2*r.Mean {
		t.Errorf("mean %.2f ms and 99th percentile %.2f ms, where a typical seek takes %.2f ms", r.Mean, r.P99, typical)
	}
}

// One extent is read all through the second epoch, in places too far apart for any guess.
func TestOracleFetchesAnExtentBeforeItIsRead(t *testing.T) {
	w := newWorkload(1).add(trace.Write, 0, 4096, placement.Epoch+time.Minute).scatter(trace.Read, 10*gib, placement.ExtentSize, 50, time.Second)
	for method, wantMisses := range map[placement.Method]bool{placement.LRU: true, placement.Oracle: false} {
		config := defaults(gib)
		config.Idle, config.Placement = spindown.Never, method
		if r := w.run(t, config); (r.ReadHits < r.Reads) != wantMisses || r.Placements.Epochs != 2 {
			t.Errorf("%s: %d of %d reads hit", method, r.ReadHits, r.Reads)
		}
	}
}

func BenchmarkMillionRequests(b *testing.B) {
	w := newWorkload(1)
	for range 1000 {
		w.scatter(trace.Read, 0, 4000*gib, 700, time.Millisecond).scatter(trace.Write, 0, 4000*gib, 300, time.Millisecond)
	}
	for b.Loop() {
		w.run(b, defaults(64*gib))
	}
}
