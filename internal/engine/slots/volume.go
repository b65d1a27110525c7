package slots

import (
	"iter"
	"log/slog"
	"math/bits"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/invariant"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/medium"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// fillDepth bounds the buffers that one volume's fills hold.
const fillDepth = 8

// Volume is one volume's share of the table.
type Volume struct {
	Layout
	// Absorbed counts the writes to the SSD alone, which only a commit makes durable.
	Absorbed medium.Backlog
	Losses   Losses
	// Forgotten has the ranges that recovery dropped from open sets, and that are worth fetching again.
	Forgotten []Piece

	t           *Table
	log         *slog.Logger
	diskChanges *medium.Backlog
	fillBuffers await.Lock
	pins        atomic.Pointer[setmap.Bitmap]
	retirement  atomic.Int32
	openSets    openSets
}

// Retirement says how far a volume has come in doing without a cache whose journal has failed.
type Retirement int32

const (
	// Cached has not tried.
	Cached Retirement = iota
	// Stranded has tried, and failed.
	Stranded
	// Retired is on record as having nothing in the cache.
	Retired
)

// AddVolume makes room for a volume. diskChanges counts what a power cut could take from its disk.
func (t *Table) AddVolume(entry journal.Volume, diskChanges *medium.Backlog, log *slog.Logger) *Volume {
	g := t.SSD.geometry
	t.Map.AddVolume(entry.ID, int(g.Sets(entry.Size)))
	v := &Volume{
		Layout: Layout{ID: entry.ID, SectorSize: int64(entry.SectorSize), SetSize: g.SetSize, setShift: bits.TrailingZeros64(uint64(g.SetSize))},
		t:      t, log: log, diskChanges: diskChanges, fillBuffers: await.NewLimit(fillDepth),
	}
	v.size.Store(entry.Size)
	return v
}

// Usage takes no lock.
func (v *Volume) Usage() setmap.Usage { return v.t.Map.Usage(v.ID) }

// IsDirty reports whether the disk lacks anything that the cache holds.
func (v *Volume) IsDirty() bool { return v.Usage().DirtySets > 0 }

// Retirement takes no lock.
func (v *Volume) Retirement() Retirement { return Retirement(v.retirement.Load()) }

// Retire moves the retirement on, and never back.
func (v *Volume) Retire(to Retirement) {
	invariant.Holds(to != Retired || !v.IsDirty(), "a volume retires only once its disk has everything")
	raise(&v.retirement, int32(to))
}

// eachSlot visits the slots that the volume has, with no lock held.
func (v *Volume) eachSlot(visit func(setmap.Slot, setmap.Set)) {
	for slot := range setmap.Slot(len(v.t.controls)) {
		if key, mapped := v.t.Map.Owner(slot); mapped && key.Volume == v.ID {
			visit(slot, key.Set)
		}
	}
}

// DirtyParts yields the dirty sectors of a range. They may have changed by the time they are seen.
func (v *Volume) DirtyParts(start, end int64) iter.Seq[Piece] {
	return func(yield func(Piece) bool) {
		for set := setmap.Set(start >> v.setShift); start < end; set++ {
			var found bool
			if set, found = v.t.Map.NextDirty(v.key(set)); !found || v.setOffset(set) >= end {
				return
			}
			first := max(start, v.setOffset(set))
			for _, p := range v.Pieces(first, min(end, v.setOffset(set+1))-first) {
				for _, e := range v.dirtyIn(p) {
					if !yield(p.Part(e)) {
						return
					}
				}
			}
		}
	}
}

func (v *Volume) dirtyIn(p Piece) []Extent {
	s := v.t.lock(p.Key)
	defer s.Unlock()
	slot, mapped := v.t.Map.Lookup(p.Key)
	if !mapped {
		return nil
	}
	return gather(p.Extent, func(block int) sectorMask { return v.t.dirtySectors(s, slot, block) })
}

// ForgetClean drops the clean blocks, for the next commit. It may keep those that Rescue has pinned.
func (v *Volume) ForgetClean(keepRescued bool) {
	t := v.t
	v.eachSlot(func(slot setmap.Slot, set setmap.Set) {
		rescued := keepRescued && t.Map.Class(slot) == setmap.Pinned && !v.pinned(set)
		if s, key := t.lockOwner(slot); s != nil {
			if key.Volume == v.ID && !t.controls[slot].has(leaving) && !rescued {
				v.markOpen(key.Set, slot)
				t.forgetClean(slot, t.wholeSet())
			}
			s.Unlock()
		}
	})
}
