package cache

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// piecesOf cuts ranges into pieces, widened to whole blocks.
func piecesOf(sets *slots.Volume, ranges ...Range) (iter.Seq[slots.Piece], error) {
	if slices.ContainsFunc(ranges, func(r Range) bool { return r.Offset < 0 || r.Length < 0 || r.Length > sets.Size()-r.Offset }) {
		return nil, ErrBadRequest
	}
	return func(yield func(slots.Piece) bool) {
		for _, r := range ranges {
			e := slots.Extent{Start: r.Offset, End: r.Offset + r.Length}.Rounded()
			for _, p := range sets.Pieces(e.Start, min(e.End, sets.Size())-e.Start) {
				if !yield(p) {
					return
				}
			}
		}
	}, nil
}

// SetPins replaces the ranges that are never evicted. What is missing of them comes in when the disk is up, or with Warm.
// The sets that all volumes' pins touch may take at most half of the cache.
func (v *Volume) SetPins(ranges []Range) error {
	c, g := v.c, v.c.keeper.Geometry
	if _, err := piecesOf(v.sets, ranges...); err != nil {
		return err
	}
	c.admin.Lock()
	defer c.admin.Unlock()
	pins := setmap.NewBitmap(int(g.Sets(v.sets.Size())))
	for _, r := range ranges {
		if r.Length > 0 {
			pins.Add(setmap.Span{First: int(r.Offset / g.SetSize), End: int(g.Sets(r.Offset + r.Length))})
		}
	}
	total := pins.Count()
	for _, other := range c.Volumes() {
		if other != v {
			total += other.sets.Pins()
		}
	}
	if most := g.Slots / 2; total > most {
		return fmt.Errorf("pins would take %v, and may take at most half of the cache, %v", units.Size(int64(total)*g.SetSize), units.Size(int64(most)*g.SetSize))
	}
	v.sets.SetPins(pins)
	v.fetcher.checkPins.Store(true)
	v.Nudge()
	return nil
}

// UncachedPins returns the bytes of the pinned sets of which nothing is cached.
func (v *Volume) UncachedPins() (bytes int64) {
	for set := range v.sets.PinnedSets() {
		if _, mapped := v.c.table.Map.Lookup(setmap.Key{Volume: v.sets.ID, Set: set}); !mapped {
			bytes += v.sets.SetSize
		}
	}
	return bytes
}

// Warm brings ranges into the cache, waking the disk if any part is missing, and fails unless all of it is there at the end.
// With Meta in flags they are evicted last. progress, if not nil, hears how many bytes are done.
func (v *Volume) Warm(ctx context.Context, ranges []Range, flags Flags, progress func(done int64)) error {
	class, done := setmap.Normal, int64(0)
	if flags&Meta != 0 {
		class = setmap.Kept
	}
	pieces, err := piecesOf(v.sets, ranges...)
	if err != nil {
		return err
	}
	shelter := v.sets.Shelter(class) // or the later sets could evict the earlier ones
	defer shelter.End()
	for p := range pieces {
		shelter.Take(p.Key)
		if err := v.fetcher.fetchOrAwait(ctx, p, class, shelter); err != nil || ctx.Err() != nil {
			return errors.Join(err, ctx.Err())
		}
		if done += p.Length(); progress != nil {
			progress(done)
		}
	}
	v.c.table.RefillPool() // at the cost of other sets
	shelter.End()
	v.c.table.RefillPool()
	for p := range pieces {
		if _, mapped := v.c.table.Map.Lookup(p.Key); !mapped {
			return errNoRoom
		}
	}
	return nil
}

// Rescue reports whether the cache holds all of a range, as when the disk can no longer read it. If
// so it pins the sets, until the next SetPins or start that does not list them.
func (v *Volume) Rescue(r Range) bool {
	pieces, err := piecesOf(v.sets, r)
	if err != nil {
		return false
	}
	for p := range pieces {
		if !v.sets.Rescue(p) {
			return false
		}
	}
	return true
}

// Rewrite writes the cache's copy of a range to the disk, which makes a drive replace a bad sector.
func (v *Volume) Rewrite(r Range) error {
	pieces, err := piecesOf(v.sets, r)
	if err != nil {
		return err
	}
	return v.disk.Need(backing.ForRewrite, r.Offset, r.Length, func(disk *backing.Use) error {
		for p := range pieces {
			if err := rewrite(v.sets, disk, p); err != nil {
				return err
			}
		}
		return disk.Flush()
	})
}

func rewrite(sets *slots.Volume, disk *backing.Use, p slots.Piece) error {
	change, err := sets.BeginChange(p, false)
	if err != nil {
		return err
	}
	defer change.End()
	if !change.Cached() {
		return fmt.Errorf("the cache has no copy of the %d bytes at offset %d", p.Length(), sets.DiskOffset(p))
	}
	chunk := slots.BorrowChunk()
	defer chunk.Return()
	if err := change.Read(p.Extent, chunk[:p.Length()]); err != nil {
		return err
	}
	return disk.Write(chunk[:p.Length()], sets.DiskOffset(p))
}
