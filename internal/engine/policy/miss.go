package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	// A miss may be widened: read and kept together with the data around it, up to widestMiss. A disk
	// takes about as long to read that much as to seek, so it at most doubles a miss's cost.
	widestMiss = mib
	// wideningPays is the hits that a widened miss must bring on average.
	wideningPays = 0.25
)

// OnMiss returns the range to read and keep for a read that is about to go to the disk.
func (v *Volume) OnMiss(at time.Time, a Access) Fetch {
	now := v.instant(at)
	class, share := setmap.Normal, demandShare
	run := v.streams.find(a)
	streaming := run != nil && run.isStream(v.capacity)
	switch {
	case a.Meta || v.isGathered(a) || v.isLabel(a.Offset, a.end()):
		class, share = setmap.Kept, metadataShare
	case streaming && v.isBulkCopy(now, run):
		return Fetch{}
	case streaming:
		class, share = setmap.Cold, streamShare
	case v.priorityDown():
		class = setmap.Cold
	}
	wide := v.aligned(a, min(v.setSize, widestMiss), class)
	if v.wear.left(now, wideningShare) >= wide.Length && (streaming || v.isGathered(a) || v.shouldWiden(now, a)) {
		return wide
	}
	if narrow := v.aligned(a, setmap.BlockSize, class); v.wear.left(now, share) >= narrow.Length {
		return narrow
	}
	return Fetch{}
}

func (v *Volume) aligned(a Access, unit int64, class setmap.Class) Fetch {
	start := a.Offset / unit * unit
	return Fetch{start, min((a.end()+unit-1)/unit*unit, v.size) - start, class}
}

func (v *Volume) shouldWiden(now instant, a Access) bool {
	if _, again := v.lookup(v.setOf(a.Offset)); again {
		v.widening.win() // widening the earlier miss in this set would have avoided this one
	}
	v.widening.try()
	if v.allowance.left(now) <= -overdraft {
		return false
	}
	return !v.pattern.random || v.widening.pays(wideningPays)
}

// learn credits a hit to the speculation that made it one, and notes where new sets come into use.
func (v *Volume) learn(set setmap.Set, a Access, seen priorUse) {
	switch {
	case a.Write && seen.first:
		v.noteUse(set)
	case a.Write || !a.Hit:
	case seen.first:
		v.guessedRight()
		v.guessing.try()
		v.noteUse(set)
	case !seen.reread:
		v.widening.win()
	}
}
