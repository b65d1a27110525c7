package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Backlog is what waits to be written back.
type Backlog struct {
	DirtySets      int       // of this volume
	DirtySince     time.Time // of this volume's oldest dirty data
	CacheDirtySets int       // of all volumes
	// Mixed says that a write-back is unfinished, so the disk holds data of different ages.
	Mixed bool
}

// Urgency says whether write-back is due, and whether it is worth waking the disk for.
type Urgency uint8

// Everything is written back before each standby, whatever the urgency.
const (
	None       Urgency = iota
	WhileAwake         // if the disk is up anyway
	CacheFull          // wake the disk: the cache is running out of sets that it can evict
	TooOld             // wake the disk: data has reached the maximum dirty age
)

const (
	// writeBackDelay lets a burst of writes finish, and overwrite itself, before it competes with reads for the disk.
	writeBackDelay = 5 * time.Minute

	// Shares of the cache's slots that are dirty.
	fullShare = 0.85 // wake the disk
	busyShare = 0.6  // and keep it up down to here; from here, write back if it is up anyway
	// The same two marks for one volume of several, so that it cannot take the whole cache.
	sharedFullShare = 0.6
	sharedBusyShare = 0.45
)

// WriteBack says what to do about a volume's dirty data.
func (v *Volume) WriteBack(now time.Time, b Backlog) Urgency {
	if b.DirtySets == 0 {
		v.cleaning = false
		return None
	}
	age := now.Sub(b.DirtySince)
	usable := float64(v.sets.Slots() - v.sets.Count(setmap.Pinned))
	own, all := float64(b.DirtySets)/usable, float64(b.CacheDirtySets)/usable
	// A full cache wakes only the disks with at least an average share of the dirty sets. There is always one.
	holdsItsShare := b.DirtySets*v.volumes >= b.CacheDirtySets
	switch {
	case all >= fullShare && holdsItsShare, v.volumes > 1 && own >= sharedFullShare:
		v.cleaning = true
	case (all < busyShare || !holdsItsShare) && (v.volumes == 1 || own < sharedBusyShare):
		v.cleaning = false
	}
	switch {
	case v.cleaning || isCrowding(v.sets, b.DirtySets, v.sets.Slots()/16) && v.IsFlooded(now):
		return CacheFull
	case v.settings.MaxDirtyAge > 0 && age >= v.settings.MaxDirtyAge:
		return TooOld
	case b.Mixed || all >= busyShare || age >= writeBackDelay:
		return WhileAwake
	}
	return None
}

// NextWriteBack returns when a backlog that does not change will next grow more urgent, if ever.
func (v *Volume) NextWriteBack(now time.Time, b Backlog) (at time.Time, ok bool) {
	for _, age := range [...]time.Duration{writeBackDelay, v.settings.MaxDirtyAge} {
		if due := b.DirtySince.Add(age); b.DirtySets > 0 && age > 0 && due.After(now) && (!ok || due.Before(at)) {
			at, ok = due, true
		}
	}
	return at, ok
}

const (
	// MostPasses limits the passes of one write-back, for writers who dirty data as fast as the disk takes it.
	MostPasses = 8
	// ChasePause is the wait after a write-back that gave up at MostPasses.
	ChasePause = 30 * time.Second
)

// AtOnce is how many dirty bytes a write-back's last pass may copy into memory while writes wait, so that
// the disk ends up as the volume was at one instant. It doubles with each pass, and starts lower before a standby.
func AtOnce(passes int, forStandby bool) int64 {
	const least, most = 1 << 20, 32 << 20
	if !forStandby {
		passes += 2
	}
	return min(int64(least)<<min(passes, MostPasses), most)
}
