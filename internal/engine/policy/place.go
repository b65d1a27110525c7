package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// spinUpLatency is longer than any read of a spinning disk. Such a wait says nothing about an extent.
const spinUpLatency = time.Second

// placer keeps whole extents on the SSD, chosen anew each epoch.
type placer struct {
	tracker  *placement.Tracker // nil unless the volume chooses its own extents
	epochEnd instant
	chosen   []placement.Extent // best first
	isChosen map[placement.Extent]bool
	// Fetching has reached this far into chosen[index].
	index  int
	within int64
}

func (v *Volume) configurePlacement() {
	switch placement.Method(v.settings.Placement) {
	case placement.Count, placement.Model:
		if v.placer.tracker == nil {
			v.placer.tracker, v.placer.epochEnd = placement.NewTracker(), 0
		}
	default:
		v.placer.tracker = nil
		v.Place(nil)
	}
}

// WantsLatency reports whether the volume has any use for Timed.
func (v *Volume) WantsLatency() bool { return v.placer.tracker != nil }

// Timed reports how long a request took that has just ended: on the SSD if it was a hit or a write,
// and otherwise on the disk. A sample of the requests will do.
func (v *Volume) Timed(at time.Time, a Access, latency time.Duration) {
	if v.placer.tracker == nil || latency >= spinUpLatency {
		return
	}
	now := v.instant(at)
	v.advanceEpoch(now)
	on := placement.Disk
	if a.Hit || a.Write {
		on = placement.SSD
	}
	v.placer.tracker.Timed(a.Offset, on, now-latency, latency)
}

func (v *Volume) track(now instant, a Access) {
	if v.placer.tracker != nil {
		v.advanceEpoch(now)
		v.placer.tracker.Add(a.Offset, a.Length, a.Write)
	}
}

func (v *Volume) advanceEpoch(now instant) {
	p := &v.placer
	if now < p.epochEnd {
		return
	}
	p.epochEnd = now.Truncate(placement.Epoch) + placement.Epoch
	best := p.tracker.Rank(placement.Method(v.settings.Placement), v.PlacementRoom())
	p.tracker.EndEpoch()
	v.Place(best)
}

// PlacementRoom is the number of extents that a volume may place. Together they take 3/8 of the
// cache, which leaves metadata an eighth before Kept sets reach half and are evicted first.
func (v *Volume) PlacementRoom() int {
	return int(v.capacity * 3 / 8 / int64(v.volumes) / placement.ExtentSize)
}

// Place makes the given extents, best first, the ones to fetch and to evict last. If there is room
// the earlier ones stay. The volume calls it each epoch; a simulator may call it with the extents that it knows to be best.
func (v *Volume) Place(best []placement.Extent) {
	p := &v.placer
	before := p.chosen
	if method := placement.Method(v.settings.Placement); method == "" || method == placement.LRU {
		p.chosen = nil
	} else {
		p.chosen = placement.Refill(best, before, v.PlacementRoom())
	}
	p.isChosen, p.index, p.within = make(map[placement.Extent]bool, len(p.chosen)), 0, 0
	for _, extent := range p.chosen {
		p.isChosen[extent] = true
		v.reclassExtent(extent, setmap.Kept)
	}
	for _, extent := range before {
		if !p.isChosen[extent] {
			v.reclassExtent(extent, setmap.Normal)
		}
	}
}

func (v *Volume) reclassExtent(extent placement.Extent, class setmap.Class) {
	start := int64(extent) * placement.ExtentSize
	for offset := start; offset < min(start+placement.ExtentSize, v.size); offset += v.setSize {
		set := v.setOf(offset)
		if slot, ok := v.lookup(set); ok && !v.history.holdsMetadata(slot, v.key(set)) && !v.isLabel(offset, offset+v.setSize) {
			v.sets.SetClass(slot, class)
		}
	}
}

func (v *Volume) isPlaced(offset int64) bool {
	return len(v.placer.chosen) > 0 && v.placer.isChosen[placement.Extent(offset/placement.ExtentSize)]
}

func (v *Volume) mayPlace(now instant) bool {
	return v.placer.index < len(v.placer.chosen) && v.allowance.left(now) > 0 && v.wear.left(now, placedShare) >= v.setSize
}

func (v *Volume) nextPlaced(now instant) (Fetch, bool) {
	for p := &v.placer; v.mayPlace(now); p.index, p.within = p.index+1, 0 {
		if offset := int64(p.chosen[p.index])*placement.ExtentSize + p.within; p.within < placement.ExtentSize && offset < v.size {
			p.within += v.setSize
			return v.wholeSet(v.setOf(offset), setmap.Kept), true
		}
	}
	return Fetch{}, false
}
