package policy

import "github.com/ssdcached/ssdcached/pkg/setmap"

// Reads are remembered in 32 granules to a set: 32 KiB each at the default set size.
const granuleBits = 5

// history remembers what has been read of each slot, in 12 bytes a slot. Nobody tells the planner
// of an eviction, so each record names its set, and a record of another set counts as empty.
type history []record

type record struct {
	set    setmap.Set
	read   uint32 // a bit for each granule
	volume setmap.VolumeID
	used   bool
	meta   bool
}

// priorUse says how a request relates to the earlier ones in its set.
type priorUse struct {
	first  bool // no request has touched the set since it was mapped
	reread bool // it reads something that has been read before
}

func (h history) note(slot setmap.Slot, volume setmap.VolumeID, set setmap.Set, touched uint32, a Access) (seen priorUse) {
	r := &h[slot]
	if !r.used || r.set != set || r.volume != volume {
		*r = record{set: set, volume: volume, used: true}
		seen.first = true
	}
	r.meta = r.meta || a.Meta
	if !a.Write {
		seen.reread = r.read&touched != 0
		r.read |= touched
	}
	return seen
}

func (h history) holdsMetadata(slot setmap.Slot, volume setmap.VolumeID, set setmap.Set) bool {
	r := &h[slot]
	return r.meta && r.set == set && r.volume == volume
}

// granules gives the bits for a byte range, relative to a set and possibly wider. A request that
// continues another shares a granule with it, which is left out so as not to look like a second read.
func granules(start, end int64, setShift int, continues bool) uint32 {
	shift := setShift - granuleBits
	roundUp := int64(1)<<shift - 1
	start, end = max(start, 0), min(end, 1<<setShift)
	if continues {
		start += roundUp
	}
	return uint32(uint64(1)<<((end+roundUp)>>shift) - uint64(1)<<(start>>shift))
}
