package analysis

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

const (
	// A region is small enough that inserting into its extents is quick, and that 16 bits number its sectors and cover its sets.
	regionSectors = 16 * units.MiB / trace.SectorSize
	setSectors    = units.MiB / trace.SectorSize
)

// stamp names a request: its number, from 1, above a bit that is set for a write. Later requests have
// larger stamps, and 0 is none. trace.MaxRequests fits.
type stamp uint32

func stampOf(index int64, op trace.Op) stamp { return stamp(index+1)<<1 | stamp(op) }

func (s stamp) op() trace.Op { return trace.Op(s & 1) }

// extent is a run of a region's sectors that one request used last.
type extent struct {
	start, end uint16
	by         stamp
}

type region struct {
	extents []extent // sorted
	sets    uint16   // a bit for each MiB that was used
}

// coverage knows which request last used each sector. Its memory follows the number of requests, not their length.
type coverage struct {
	regions map[int64]region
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

// use records that a request used the sectors from start to end.
func (c *coverage) use(start, end int64, by, since stamp) overlap {
	found := overlap{since: since}
	for at := start; at < end; {
		number := at / regionSectors
		r, base := c.regions[number], number*regionSectors
		piece := extent{uint16(at - base), uint16(min(end-base, regionSectors)), by}
		r.extents = overwrite(r.extents, piece, &found)
		for set := piece.start / setSectors; set <= (piece.end-1)/setSectors; set++ {
			c.sets += int64(^r.sets >> set & 1)
			r.sets |= 1 << set
		}
		c.regions[number] = r
		at = base + int64(piece.end)
	}
	c.sectors += end - start - found.sectors
	return found
}

// overwrite puts fresh in place of what it overlaps.
func overwrite(extents []extent, fresh extent, found *overlap) []extent {
	first, _ := slices.BinarySearchFunc(extents, fresh.start, func(e extent, sector uint16) int {
		if e.end <= sector {
			return -1
		}
		return 1
	})
	end := first
	for ; end < len(extents) && extents[end].start < fresh.end; end++ {
		old := extents[end]
		shared := int64(min(old.end, fresh.end) - max(old.start, fresh.start))
		found.latest = max(found.latest, old.by)
		found.sectors += shared
		if old.by >= found.since {
			found.recent += shared
		}
	}
	pieces := make([]extent, 0, 3)
	if end > first && extents[first].start < fresh.start {
		pieces = append(pieces, extent{extents[first].start, fresh.start, extents[first].by})
	}
	pieces = append(pieces, fresh)
	if end > first && extents[end-1].end > fresh.end {
		pieces = append(pieces, extent{fresh.end, extents[end-1].end, extents[end-1].by})
	}
	return slices.Replace(extents, first, end, pieces...)
}
