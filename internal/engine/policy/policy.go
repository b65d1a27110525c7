// Package policy decides what the cache holds: what a miss brings in, what is fetched ahead, what
// is evicted first, and when dirty data goes back. The engine and the simulator both run it.
//
// It does no I/O and takes the time as an argument, so a poor choice costs speed or sleep, never
// data. Nothing here is safe for concurrent use, and the volumes of one Planner share its lock.
// docs/sleep.md explains the decisions.
package policy

import (
	"math/bits"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30

	// labelBytes at each end of a disk hold partition tables and superblocks, which blkid reads.
	labelBytes = mib
)

// Settings apply to a whole cache.
type Settings struct {
	// FillBudget is the bytes a day that may be copied from disks to the SSD, beyond filling the
	// empty cache once. Zero means one cache size, and a negative number no limit.
	FillBudget int64
}

// VolumeSettings apply to one volume.
type VolumeSettings struct {
	// MaxDirtyAge is how long data may live on the SSD alone. Zero or less is no limit.
	MaxDirtyAge time.Duration
	// Placement is "lru" (or empty), "count" or "model".
	Placement string
}

// Access is one request to a volume.
type Access struct {
	Offset, Length int64
	Write          bool
	Meta           bool // the filesystem marked it as metadata
	Hit            bool // a read that was served from the SSD alone
}

func (a Access) end() int64 { return a.Offset + a.Length }

// Fetch is a range to read from the disk and keep. With a Length of zero, keep nothing.
type Fetch struct {
	Offset, Length int64
	Class          setmap.Class
}

// instant is a time, counted from the Planner's start. It is much cheaper to compare than a time.Time.
type instant = time.Duration

// Planner holds what the volumes of one cache share.
type Planner struct {
	start    time.Time
	sets     *setmap.Map
	setSize  int64 // a power of two
	setShift int
	capacity int64
	wear     wearBudget
	history  history
	volumes  int
}

// New returns the planner for a cache whose stored map, if any, has been loaded.
func New(sets *setmap.Map, settings Settings, now time.Time) *Planner {
	p := &Planner{
		start:    now,
		sets:     sets,
		setSize:  sets.SetSize(),
		setShift: bits.TrailingZeros64(uint64(sets.SetSize())),
		capacity: int64(sets.Slots()) * sets.SetSize(),
	}
	p.history = newHistory(sets.Slots(), p.setShift)
	p.wear = wearBudget{free: int64(sets.Free()) * p.setSize}
	p.Configure(settings)
	return p
}

// Configure changes the settings of a running cache.
func (p *Planner) Configure(settings Settings) {
	p.wear.daily = settings.FillBudget
	if settings.FillBudget == 0 {
		p.wear.daily = p.capacity
	}
}

func (p *Planner) instant(t time.Time) instant { return t.Sub(p.start) }

// room is how much can be brought in without evicting anything.
func (p *Planner) room() int64 {
	return int64(max(p.sets.Free()-p.sets.Reserve(), 0)) * p.setSize
}

// Volume plans for one disk.
type Volume struct {
	*Planner
	Files Foresight

	id       setmap.VolumeID
	size     int64
	settings VolumeSettings

	streams   streams
	regions   regions
	allowance allowance
	pattern   pattern
	sweep     sweep
	flood     flood
	placer    placer
	widening  payoff // of reading a whole set for a miss
	guessing  payoff // of fetching around misses
	cleaning  bool   // the cache was too full of dirty sets, and is not yet well below that
}

// AddVolume starts planning for a disk that the map already knows.
func (p *Planner) AddVolume(id setmap.VolumeID, size int64) *Volume {
	p.volumes++
	v := &Volume{Planner: p, id: id, size: size}
	v.Files.v, v.regions.v = v, v
	return v
}

// Remove ends the planning for a volume.
func (v *Volume) Remove() { v.volumes-- }

// Configure changes a volume's settings.
func (v *Volume) Configure(settings VolumeSettings) {
	v.settings = settings
	v.configurePlacement()
}

func (v *Volume) setOf(offset int64) setmap.Set { return setmap.Set(offset >> v.setShift) }

func (v *Volume) key(set setmap.Set) setmap.Key { return setmap.Key{Volume: v.id, Set: set} }

func (v *Volume) lookup(set setmap.Set) (setmap.Slot, bool) { return v.sets.Lookup(v.key(set)) }

// wholeSet is the fetch of one set, which is short at the end of the disk.
func (v *Volume) wholeSet(set setmap.Set, class setmap.Class) Fetch {
	offset := int64(set) * v.setSize
	if offset < labelBytes || offset+v.setSize > v.size-labelBytes {
		class = setmap.Kept
	}
	return Fetch{offset, min(v.setSize, v.size-offset), class}
}

func (v *Volume) isLabel(start, end int64) bool { return start < labelBytes || end > v.size-labelBytes }

// Observe takes in a request that has been served, and orders the sets that it touched for eviction.
func (v *Volume) Observe(at time.Time, a Access) {
	if a.Length <= 0 {
		return
	}
	now := v.instant(at)
	gathered := v.Files.isGathered(a)
	a.Meta = a.Meta || gathered
	foreseen, playing := v.Files.followPlaylists(now, a)
	v.track(now, a)
	run, continues := v.streams.follow(now, a)
	streaming := run.isStream(v.capacity) && !a.Meta || playing
	if !a.Write && !a.Hit {
		v.regions.timeMiss(now)
	}
	reread, returns := false, false
	for set, last := v.setOf(a.Offset), v.setOf(a.end()-1); set <= last; set++ {
		slot, cached := v.lookup(set)
		if !cached && a.Write {
			continue
		}
		r := v.recordOf(set, slot, cached)
		seen := v.history.note(r, v.history.touchOf(v.key(set), a, continues))
		if !gathered {
			v.weigh(now, a, r, seen)
		}
		if a.Meta {
			r.flags |= hasMetadata
		}
		if returns = returns || seen.returns; !cached {
			continue
		}
		start := int64(set) * v.setSize
		reread = reread || seen.reread
		if seen.first {
			v.pattern.newBytes += v.setSize
		}
		if !streaming && !foreseen && !gathered {
			v.learn(now, set, a, seen)
		}
		kept := a.Meta || v.isPlaced(start) || v.isLabel(max(a.Offset, start), min(a.end(), start+v.setSize))
		v.rank(now, slot, a, seen, kept, streaming)
	}
	if !a.Write {
		v.pattern.add(now, a.Length, run.length() > RandomRunBytes, reread)
	}
	switch {
	case foreseen, gathered:
	case streaming && !a.Write:
		v.planReadAhead(now, run, !a.Hit, returns)
	case a.Write:
		v.allowance.charge(now, a.Length) // the disk will have to write it
	case !a.Hit && !v.shutsOut(now):
		v.regions.noteMiss(v.setOf(a.Offset))
	}
}

func (v *Volume) recordOf(set setmap.Set, slot setmap.Slot, cached bool) *record {
	if cached {
		return v.history.ofSlot(slot, v.key(set))
	}
	return v.history.ofMissed(v.key(set))
}

// rank puts a set that was just used in its place in the eviction order.
func (v *Volume) rank(now instant, slot setmap.Slot, a Access, seen priorUse, kept, streaming bool) {
	class := v.sets.Class(slot)
	switch {
	case kept:
		v.sets.SetClass(slot, setmap.Kept)
	case seen.returns, seen.reread && !seen.fresh && !v.isSweeping(now):
		if class == setmap.Cold {
			v.sets.SetClass(slot, setmap.Normal)
		}
	case a.Write && seen.first && class <= setmap.Normal:
		class = setmap.Normal
		if !v.admitsWritten(now) || streaming {
			class = setmap.Cold
		}
		v.sets.SetClass(slot, class)
	case streaming:
		return // what a stream has passed should go before what was fetched ahead of it
	case class != setmap.Cold:
	case a.Write && !v.flood.isLive(now), !a.Write && !v.isSweeping(now) && (seen.reread || !v.priorityDown()):
		v.sets.SetClass(slot, setmap.Normal)
	}
	v.sets.Touch(slot)
}

// Filled charges bytes that were copied from the disk to the SSD.
func (v *Volume) Filled(at time.Time, bytes int64) {
	now := v.instant(at)
	v.wear.charge(now, bytes)
	v.allowance.charge(now, bytes)
}

// WantsFetch reports whether NextFetch might have something.
func (v *Volume) WantsFetch(at time.Time) bool {
	now := v.instant(at)
	return v.Files.playlistToFetch(now) != nil || v.streamToReadAhead(now) != nil || v.mayPlace(now) || v.regions.mayGuess(now)
}

// NextFetch returns a set worth fetching while the disk is up anyway. The answers soon run out: what
// is fetched is charged to budgets, and what is skipped is not offered again.
func (v *Volume) NextFetch(at time.Time) (Fetch, bool) {
	now := v.instant(at)
	if fetch, ok := v.Files.nextForeseen(now); ok {
		return fetch, true
	}
	if fetch, ok := v.nextAhead(now); ok {
		return fetch, true
	}
	if fetch, ok := v.nextPlaced(now); ok {
		return fetch, true
	}
	return v.regions.nextAround(now)
}
