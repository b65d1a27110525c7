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
	run := v.streams.find(a)
	streaming := run != nil && run.isStream(v.capacity)
	set := v.setOf(a.Offset)
	slot, cached := v.lookup(set)
	seen := v.history.judge(v.recordOf(set, slot, cached), v.history.touchOf(v.key(set), a, run != nil && run.end == a.Offset))
	switch sweeping := v.isSweeping(now); {
	case v.Files.isGathered(a):
		return v.afford(now, a, setmap.Kept, true, firstShare, metadataShare)
	case a.Meta || v.isLabel(a.Offset, a.end()):
		return v.afford(now, a, setmap.Kept, streaming, firstShare, metadataShare)
	case seen.returns && streaming && run.length() >= playingBytes: // it may be the check of a backup, and gets none of the reserve
		return v.afford(now, a, setmap.Cold, true, run.share(), run.share())
	case seen.returns || seen.reread && !streaming && !sweeping:
		return v.afford(now, a, setmap.Normal, streaming, returnShare, smallReturnShare)
	case streaming && run.isPlaying() && v.wear.left(now, run.share()) >= v.setSize:
		return v.afford(now, a, setmap.Cold, true, run.share(), run.share())
	case v.shutsOut(now):
		return Fetch{}
	case streaming || sweeping || v.priorityDown():
		return v.afford(now, a, setmap.Cold, streaming, firstShare, firstShare)
	}
	return v.afford(now, a, setmap.Normal, false, firstShare, firstShare)
}

// afford widens a miss while one share of the wear budget lasts, and keeps its own blocks while another does.
func (v *Volume) afford(now instant, a Access, class setmap.Class, streaming bool, wideShare, narrowShare float64) Fetch {
	wide := v.aligned(a, min(v.setSize, widestMiss), class)
	if v.wear.left(now, wideShare) >= wide.Length && (streaming || v.shouldWiden(now, a)) {
		return wide
	}
	if narrow := v.aligned(a, setmap.BlockSize, class); v.wear.left(now, narrowShare) >= narrow.Length {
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
func (v *Volume) learn(now instant, set setmap.Set, a Access, seen priorUse) {
	switch {
	case a.Write && seen.first:
		v.regions.noteUse(set)
	case a.Write || !a.Hit:
	case seen.first:
		v.regions.guessedRight()
		v.regions.timeWin(now)
		v.guessing.try()
		v.regions.noteUse(set)
	case !seen.reread:
		v.widening.win()
	}
}
