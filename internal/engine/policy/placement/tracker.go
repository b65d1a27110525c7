package placement

import (
	"maps"
	"math"
	"slices"
	"time"
)

// Device is where a request was served.
type Device uint8

// The devices.
const (
	Disk Device = iota
	SSD
	devices
)

const (
	// trackedExtents bounds an epoch's record, to 4 MiB for 2 TiB of disk. Later extents go uncounted.
	trackedExtents = 1 << 15
	// samplesKept bounds the training of each tree, which so forgets a drive's past.
	samplesKept = 2048
)

// untrained is the latency assumed of each device, in seconds, before one has been observed.
var untrained = [devices]float64{Disk: 0.010, SSD: 0}

// usage is one extent's record of one epoch.
type usage struct {
	requests, reads int64
	bytes           int64
	travel          float64 // between the starts of successive requests
	lastOffset      int64
	lastUse         int64 // in the Tracker's count of requests

	timed     [devices]int64
	waited    [devices]time.Duration
	busy      time.Duration // with at least one timed request outstanding
	busyUntil time.Duration
}

// features are the paper's, less the number of requests, which multiplies the prediction.
func (u *usage) features() features {
	requests := float64(u.requests)
	outstanding := 1.0
	if u.busy > 0 {
		// By Little's law, the mean length of the extent's queue while it is not empty.
		outstanding = float64(u.waited[Disk]+u.waited[SSD]) / float64(u.busy)
	}
	return features{float64(u.reads) / requests, float64(u.bytes) / requests, u.travel / max(requests-1, 1), outstanding}
}

// Tracker gathers the features of one disk's extents, and learns the latency of each device from them.
type Tracker struct {
	extents  map[Extent]int32 // index into records
	records  []usage          // reused, so that a steady load allocates nothing
	requests int64
	samples  [devices][]sample
	trees    [devices]*node
}

// NewTracker returns a tracker at the start of its first epoch.
func NewTracker() *Tracker { return &Tracker{extents: map[Extent]int32{}} }

// usageAt returns nil if the extent is new and the epoch's record is full.
func (t *Tracker) usageAt(offset int64) *usage {
	extent := Extent(offset / ExtentSize)
	index, ok := t.extents[extent]
	if !ok {
		if len(t.records) == trackedExtents {
			return nil
		}
		index = int32(len(t.records))
		t.extents[extent] = index
		t.records = append(t.records, usage{busyUntil: math.MinInt64})
	}
	return &t.records[index]
}

// Add counts a request towards the extent in which it starts.
func (t *Tracker) Add(offset, length int64, write bool) {
	t.requests++
	u := t.usageAt(offset)
	if u == nil {
		return
	}
	if u.requests > 0 {
		u.travel += math.Abs(float64(offset - u.lastOffset))
	}
	u.requests++
	u.bytes += length
	u.lastOffset, u.lastUse = offset, t.requests
	if !write {
		u.reads++
	}
}

// Timed notes how long a device took over a request. start is on any steady clock. Not every request
// need be timed.
func (t *Tracker) Timed(offset int64, on Device, start, latency time.Duration) {
	u := t.usageAt(offset)
	if u == nil || latency <= 0 {
		return
	}
	u.timed[on]++
	u.waited[on] += latency
	if end := start + latency; end > u.busyUntil {
		u.busy += end - max(start, u.busyUntil)
		u.busyUntil = end
	}
}

// Rank returns the best extents of the epoch so far, up to room of them. Model predicts with what
// earlier epochs taught it, and Oracle uses this epoch's measured times.
func (t *Tracker) Rank(method Method, room int) []Extent {
	forecasts := make([]forecast, 0, len(t.extents))
	for extent, index := range t.extents {
		u := &t.records[index]
		if u.requests == 0 {
			continue
		}
		f := forecast{Extent: extent}
		switch method {
		case LRU:
			f.Disk = float64(u.lastUse)
		case Count:
			f.Disk = float64(u.requests)
		case Model:
			f.Disk, f.SSD = t.predict(Disk, u), t.predict(SSD, u)
		case Oracle:
			f.Disk = u.waited[Disk].Seconds()
		}
		forecasts = append(forecasts, f)
	}
	return choose(forecasts, room)
}

// predict returns an extent's total response time on a device, in seconds.
func (t *Tracker) predict(on Device, u *usage) float64 {
	if t.trees[on] == nil {
		return untrained[on] * float64(u.requests)
	}
	return t.trees[on].predict(u.features()) * float64(u.requests)
}

// EndEpoch learns from the epoch's timed requests, and starts the next.
func (t *Tracker) EndEpoch() {
	order := slices.Sorted(maps.Keys(t.extents))
	for on := range devices {
		var fresh []sample
		for _, extent := range order {
			if u := &t.records[t.extents[extent]]; u.requests > 0 && u.timed[on] > 0 {
				weight := float64(u.timed[on])
				fresh = append(fresh, sample{u.features(), u.waited[on].Seconds() / weight, weight})
			}
		}
		if len(fresh) == 0 {
			continue
		}
		// One wide epoch is thinned evenly, and may replace only half of what is known.
		for i, step := 0, 1+len(fresh)/(samplesKept/2); i < len(fresh); i += step {
			t.samples[on] = append(t.samples[on], fresh[i])
		}
		t.samples[on] = slices.Delete(t.samples[on], 0, max(len(t.samples[on])-samplesKept, 0))
		t.trees[on] = grow(slices.Clone(t.samples[on]), treeDepth)
	}
	clear(t.extents)
	t.records = t.records[:0]
}
