package placement

import (
	"math"
	"slices"
	"testing"
	"time"
)

func TestThePapersExamplePicksExtents3And1(t *testing.T) {
	forecasts := []forecast{{1, 500, 3000}, {2, 3500, 4000}, {3, 500, 4000}, {4, 2000, 3500}, {5, 500, 1000}, {6, 2000, 1500}}
	if got := choose(forecasts, 2); !slices.Equal(got, []Extent{3, 1}) {
		t.Errorf("chose %v", got)
	}
	if got := choose(forecasts, 6); len(got) != 5 || slices.Contains(got, 6) {
		t.Errorf("with room for all it chose %v, though 6 is faster on the disk", got)
	}
}

func TestFeatures(t *testing.T) {
	tracker := NewTracker()
	for i, offset := range []int64{0, 3000, 2000, 7000} {
		tracker.Add(ExtentSize+offset, int64(1000*(i+1)), i == 0)
		tracker.Timed(ExtentSize+offset, Disk, time.Duration(i/2)*time.Second, 10*time.Millisecond) // in pairs
	}
	u := tracker.usageAt(ExtentSize)
	if got, want := u.features(), (features{0.75, 2500, 3000, 2}); got != want || u.requests != 4 {
		t.Errorf("%d requests with features %v; want 4 with %v", u.requests, got, want)
	}
}

func TestTreeLearnsAnInteraction(t *testing.T) {
	truth := func(f features) float64 {
		if f[2] < 5 {
			return 1
		}
		return 4 + 4*math.Floor(f[0]+0.5)
	}
	var samples []sample
	for i := range 1000 {
		f := features{float64(i%10) / 10, float64(i % 7), float64(i / 10 % 10), 1}
		samples = append(samples, sample{f, truth(f), float64(1 + i%3)})
	}
	tree := grow(samples, treeDepth)
	for _, s := range samples {
		if got := tree.predict(s.features); math.Abs(got-s.latency) > 1e-9 {
			t.Fatalf("predicted %v for %v; want %v", got, s.features, s.latency)
		}
	}
}

// Each epoch, ten extents get 100 scattered reads of 10 ms, and then ten get 200 sequential ones of 0.5 ms.
func TestModelPrefersSlowExtentsToBusyOnes(t *testing.T) {
	const epochs = 11
	c := NewComparison(10)
	for epoch := range time.Duration(epochs) {
		at := epoch * Epoch
		for extent := range int64(20) {
			requests, step, latency := int64(100), int64(500_000), 10*time.Millisecond
			if extent >= 10 {
				requests, step, latency = 200, 4096, 500*time.Microsecond
			}
			for i := range requests {
				at += 20 * time.Millisecond
				c.Add(at, extent*ExtentSize+i*step, 4096, false, latency)
			}
		}
	}
	const slowLeft, busyLeft = 1000 * 10 / 3000.0, 2000 * 0.5 / 3000.0
	want := []Score{
		{LRU, slowLeft, slowLeft},
		{Count, slowLeft, slowLeft},
		{Model, (slowLeft + 10*busyLeft) / 11, (slowLeft + 9*busyLeft) / 10}, // untrained, it counts
		{Oracle, busyLeft, busyLeft},
	}
	got, counted := c.Finish()
	near := func(a, b Score) bool {
		return a.Method == b.Method && math.Abs(a.SameEpoch-b.SameEpoch)+math.Abs(a.NextEpoch-b.NextEpoch) < 1e-9
	}
	if counted != epochs || !slices.EqualFunc(got, want, near) {
		t.Errorf("%d epochs scored\n%v; want\n%v", counted, got, want)
	}
}

func TestMemoryIsBounded(t *testing.T) {
	tracker := NewTracker()
	for range 4 {
		for extent := range int64(2 * trackedExtents) {
			tracker.Add(extent*ExtentSize, 4096, false)
			tracker.Timed(extent*ExtentSize, Disk, 0, time.Millisecond)
		}
		if len(tracker.records) > trackedExtents || len(tracker.samples[Disk]) > samplesKept {
			t.Fatalf("%d records and %d samples", len(tracker.records), len(tracker.samples[Disk]))
		}
		tracker.EndEpoch()
	}
}
