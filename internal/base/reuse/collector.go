// Package reuse measures how soon a workload comes back to its data.
//
// An LRU list of n entries holds exactly the first n of a longer one. So the position at which each
// request finds its data in one long list gives the miss rate of every smaller cache.
package reuse

import (
	"maps"
	"math"
	"slices"
	"sync"
	"time"
)

const (
	// BreakEven is the reference drive's. A timeout of that length never costs more than twice the best one.
	BreakEven = 47600 * time.Millisecond

	// MaxTraceSets is how many sets the list for a trace may hold, at about 40 bytes each.
	MaxTraceSets  = 1 << 24
	maxDaemonSets = 1 << 21
)

// Profile is what a Collector has seen. The daemon sends it as JSON.
type Profile struct {
	SetSize   int64         `json:"set_bytes"`
	CacheSize int64         `json:"cache_bytes"` // the running cache's; 0 for a trace
	Duration  time.Duration `json:"duration_ns"`
	Disks     int           `json:"disks"`
	Bytes     int64         `json:"bytes"`    // that the requests moved
	Sets      int64         `json:"sets"`     // different ones, up to MaxSets
	MaxSets   int64         `json:"max_sets"` // the list's length, and so the largest size that can be judged
	Reads     Histogram     `json:"reads"`
	Writes    Histogram     `json:"writes"`
	Sizes     []Traffic     `json:"sizes"`
}

// Traffic is what would have reached the disks behind a cache of one size.
type Traffic struct {
	Sets    int64   `json:"sets"`
	SpinUps int64   `json:"spin_ups"`
	Asleep  float64 `json:"asleep_seconds"`
	Seeks   int64   `json:"seeks"`  // misses that did not follow on from the one before
	Travel  float64 `json:"travel"` // the sum of their distances, in full strokes
}

// Collector follows requests through an LRU list of sets. It is safe for concurrent use.
type Collector struct {
	mu      sync.Mutex
	start   time.Time
	list    *Stack
	profile Profile
	disks   map[uint16][]diskState // by size
}

// diskState is one disk behind a cache of one size.
type diskState struct {
	needed time.Duration // last
	head   int64         // a set
	dirty  int64         // sets taken for writes since then
}

// Access is one request.
type Access struct {
	Volume         uint16
	VolumeSize     int64
	Offset, Length int64
	Write          bool
}

// NewCollector returns a collector for a running cache. It judges sizes up to four times the cache's,
// as far as 56 MiB of memory allow, and claims that memory only as sets are used.
func NewCollector(setSize, cacheSize int64, now time.Time) *Collector {
	slots := max(cacheSize/setSize, 1)
	c := NewCollectorOf(setSize, min(4*slots, maxDaemonSets), []int64{slots, 2 * slots, 4 * slots}, now)
	c.profile.CacheSize = slots * setSize
	c.list.reserve()
	return c
}

// NewCollectorOf follows up to maxSets sets. It judges each power of two, the sizes halfway between, and the extra ones, all in sets.
func NewCollectorOf(setSize, maxSets int64, extra []int64, now time.Time) *Collector {
	sizes := append([]int64{1}, extra...)
	for sets := int64(2); sets <= maxSets; sets *= 2 {
		sizes = append(sizes, sets, sets+sets/2)
	}
	slices.Sort(sizes)
	c := &Collector{
		start: now, list: NewStack(int(maxSets)), disks: map[uint16][]diskState{},
		profile: Profile{SetSize: setSize, MaxSets: maxSets},
	}
	for _, sets := range slices.Compact(sizes) {
		if sets <= maxSets {
			c.profile.Sizes = append(c.profile.Sizes, Traffic{Sets: sets})
		}
	}
	return c
}

// Observe takes in a request. It does no I/O, but now and then tidies its list for up to tens of
// milliseconds, so call it beside the I/O path.
func (c *Collector) Observe(now time.Time, a Access) {
	if a.Length <= 0 || a.Offset < 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p := &c.profile
	first, last := a.Offset/p.SetSize, (a.Offset+a.Length-1)/p.SetSize
	// A request misses if any of its sets does.
	var position int64
	for set := first; set <= last; set++ {
		position = max(position, c.list.Use(uint64(a.Volume)<<48|uint64(set), true))
	}
	p.Bytes += a.Length
	if a.Write {
		p.Writes.Add(position)
	} else {
		p.Reads.Add(position)
	}
	if position == 1 {
		return
	}
	disks := c.disks[a.Volume]
	if disks == nil {
		disks = make([]diskState, len(p.Sizes))
		c.disks[a.Volume] = disks
	}
	elapsed := now.Sub(c.start)
	perSet := float64(p.SetSize) / float64(max(a.VolumeSize, a.Offset+a.Length))
	for i := 0; i < len(disks) && p.Sizes[i].Sets < position; i++ {
		disk, traffic := &disks[i], &p.Sizes[i]
		if step := first - disk.head; step != 0 && step != 1 {
			traffic.Seeks++
			traffic.Travel += math.Abs(float64(step)) * perSet
		}
		disk.head = last
		disk.miss(traffic, elapsed, a.Write, last-first+1)
	}
}

// miss wakes the disk for a read. Writes wait on the SSD until they fill it.
func (d *diskState) miss(traffic *Traffic, now time.Duration, write bool, sets int64) {
	if write {
		if d.dirty += sets; d.dirty <= traffic.Sets {
			return
		}
	}
	if asleep := d.asleep(now); asleep > 0 {
		traffic.SpinUps++
		traffic.Asleep += asleep.Seconds()
	}
	d.needed, d.dirty = max(d.needed, now), 0
}

func (d *diskState) asleep(now time.Duration) time.Duration { return max(now-d.needed-BreakEven, 0) }

// Profile returns what has been seen up to now.
func (c *Collector) Profile(now time.Time) Profile {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.profile
	p.Duration, p.Disks, p.Sets = now.Sub(c.start), len(c.disks), int64(len(c.list.keys))
	p.Reads.Buckets, p.Writes.Buckets, p.Sizes = slices.Clone(p.Reads.Buckets), slices.Clone(p.Writes.Buckets), slices.Clone(p.Sizes)
	for _, volume := range slices.Sorted(maps.Keys(c.disks)) {
		for i, disk := range c.disks[volume] {
			p.Sizes[i].Asleep += disk.asleep(p.Duration).Seconds()
		}
	}
	return p
}
