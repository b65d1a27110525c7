package analysis

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	regionSectors = units.GiB / trace.SectorSize
	setSectors    = units.MiB / trace.SectorSize
	leafExtents   = 128
)

// stamp names a request: its number, from 1, above a bit that is set for a write. Later requests have
// larger stamps, and 0 is none. trace.MaxRequests fits.
type stamp uint32

func stampOf(index int64, op trace.Op) stamp { return stamp(index+1)<<1 | stamp(op) }

func (s stamp) op() trace.Op { return trace.Op(s & 1) }

// extent is a run of a region's sectors that one request used last.
type extent struct {
	start, end uint32
	by         stamp
}

// region holds the extents of one GiB in sorted leaves. Leaf i owns the sectors from starts[i] to the next start.
type region struct {
	starts []uint32
	leaves [][]extent
	sets   [regionSectors / setSectors / 64]uint64 // a bit for each MiB that was used
}

// coverage knows which request last used each sector. Its memory follows the number of requests, not their length.
type coverage struct {
	regions []*region
	sectors int64 // ever used
	sets    int64
}

// overlap is what a request found in its sectors.
type overlap struct {
	latest  stamp
	sectors int64 // used before
	recent  int64 // of those, by a request stamped since or later
	since   stamp
}

func newCoverage(size int64) *coverage {
	return &coverage{regions: make([]*region, size/units.GiB+1)}
}

// use records that a request used the sectors from start to end.
func (c *coverage) use(start, end int64, by, since stamp) overlap {
	found := overlap{since: since}
	for at := start; at < end; {
		number := at / regionSectors
		if c.regions[number] == nil {
			c.regions[number] = &region{starts: []uint32{0}, leaves: [][]extent{nil}}
		}
		r, base := c.regions[number], number*regionSectors
		piece := extent{uint32(at - base), uint32(min(end-base, regionSectors)), by}
		r.use(piece, &found)
		for set := piece.start / setSectors; set <= (piece.end-1)/setSectors; set++ {
			c.sets += int64(^r.sets[set/64] >> (set % 64) & 1)
			r.sets[set/64] |= 1 << (set % 64)
		}
		at = base + int64(piece.end)
	}
	c.sectors += end - start - found.sectors
	return found
}

func (r *region) use(piece extent, found *overlap) {
	i, exact := slices.BinarySearch(r.starts, piece.start)
	if !exact {
		i--
	}
	for ; piece.start < piece.end; i++ {
		part := piece
		if i+1 < len(r.starts) {
			part.end = min(part.end, r.starts[i+1])
		}
		leaf := overwrite(r.leaves[i], part, found)
		r.leaves[i], piece.start = leaf, part.end
		if half := len(leaf) / 2; len(leaf) >= leafExtents {
			r.leaves[i] = slices.Clone(leaf[:half])
			i++
			r.starts = slices.Insert(r.starts, i, leaf[half].start)
			r.leaves = slices.Insert(r.leaves, i, append(leaf[:0], leaf[half:]...))
		}
	}
}

// overwrite puts fresh in place of what it overlaps.
func overwrite(leaf []extent, fresh extent, found *overlap) []extent {
	first, _ := slices.BinarySearchFunc(leaf, fresh.start, func(e extent, sector uint32) int {
		if e.end <= sector {
			return -1
		}
		return 1
	})
	end := first
	for ; end < len(leaf) && leaf[end].start < fresh.end; end++ {
		old := leaf[end]
		shared := int64(min(old.end, fresh.end) - max(old.start, fresh.start))
		found.latest = max(found.latest, old.by)
		found.sectors += shared
		if old.by >= found.since {
			found.recent += shared
		}
	}
	pieces := make([]extent, 0, 3)
	if end > first && leaf[first].start < fresh.start {
		pieces = append(pieces, extent{leaf[first].start, fresh.start, leaf[first].by})
	}
	pieces = append(pieces, fresh)
	if end > first && leaf[end-1].end > fresh.end {
		pieces = append(pieces, extent{fresh.end, leaf[end-1].end, leaf[end-1].by})
	}
	return slices.Replace(leaf, first, end, pieces...)
}
