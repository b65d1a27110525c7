package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A flood is a load that writes much once, such as a copy of many files. Newly written sets join the working set up to a
// sixteenth of the cache at a time, since a saved file is likely to be read. The rest are cold until they are used again.

// floodEbb renews that sixteenth, so a trickle of new files takes at most a quarter of the cache in a day.
const floodEbb = 6 * time.Hour

type flood struct {
	level float64 // the share of the sixteenth that is taken
	at    instant
	until instant // the flood lasts while sets are turned away, and a little longer
}

// admitsWritten reports whether a newly written set may join the working set, and counts it.
func (v *Volume) admitsWritten(now instant) bool {
	f := &v.flood
	f.level, f.at = max(f.level-float64(now-f.at)/float64(floodEbb), 0), now
	if f.level >= 1 {
		f.until = now + streamPause
		return false
	}
	f.level += 16 / float64(v.sets.Slots())
	return true
}

func (f *flood) isLive(now instant) bool { return now < f.until }

// IsFlooded reports a load of writes, such as a copy or an incoming backup, that is not to join the working set.
func (v *Volume) IsFlooded(at time.Time) bool {
	now := v.instant(at)
	return v.flood.isLive(now) || v.countStreams(now, true) > 0
}

// spareSets is about how many more sets can turn dirty before a part of the working set has to go.
func spareSets(sets *setmap.Map) int {
	return sets.Free() - sets.Reserve() + max(sets.Count(setmap.Cold)-sets.DirtySets(), 0)
}

// FloodMustWait reports whether the writers of a flooded volume must wait for write-back. Dirty sets cannot be evicted, so
// writers who outrun the disk would push out the working set. They get the quarter of the cache that cold sets may hold, and
// whatever is free or cold beyond that. It may be called from any goroutine.
func FloodMustWait(sets *setmap.Map, ownDirtySets int) bool {
	return isCrowding(sets, ownDirtySets, sets.Reserve())
}

// isCrowding leaves alone a volume that has little part in the dirty sets.
func isCrowding(sets *setmap.Map, ownDirtySets, margin int) bool {
	const oneSave = 8 // sets that a file, its folder and the journal may take, however small the cache
	return sets.DirtySets() > sets.Slots()/4 && ownDirtySets > max(sets.Slots()/16, oneSave) && spareSets(sets) < margin
}
