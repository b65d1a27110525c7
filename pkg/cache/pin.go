package cache

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

func (v *Volume) pinned(set setmap.Set) bool {
	pins := v.pins.Load()
	return pins != nil && pins.Has(int(set))
}

// blocksOf widens a range to whole blocks.
func (v *Volume) blocksOf(r Range) (Range, error) {
	if r.Offset < 0 || r.Length < 0 || r.Length > v.size-r.Offset {
		return r, ErrBadRequest
	}
	e := bytesOf(extent{r.Offset, r.Offset + r.Length}.blocks())
	return Range{e.start, min(e.end, v.size) - e.start}, nil
}

// SetPins replaces the ranges that are never evicted. It fetches nothing: Warm does. The sets that all
// volumes' pins touch may take at most half of the cache.
func (v *Volume) SetPins(ranges []Range) error {
	c := v.c
	c.adminMu.take()
	defer c.adminMu.give()
	pins := setmap.NewBitmap(int(c.geometry.Sets(v.size)))
	for _, r := range ranges {
		if _, err := v.blocksOf(r); err != nil {
			return err
		}
		if r.Length > 0 {
			pins.Add(setmap.Span{First: int(r.Offset / v.setSize), End: int(c.geometry.Sets(r.Offset + r.Length))})
		}
	}
	total := pins.Count()
	for _, other := range c.Volumes() {
		if theirs := other.pins.Load(); other != v && theirs != nil {
			total += theirs.Count()
		}
	}
	if most := len(c.slots) / 2; total > most {
		return fmt.Errorf("pins would take %v, and may take at most half of the cache, %v",
			units.Size(int64(total)*v.setSize), units.Size(int64(most)*v.setSize))
	}
	v.pins.Store(&pins)
	v.eachSlot(func(slot setmap.Slot, set setmap.Set) {
		if pins.Has(int(set)) {
			c.sets.SetClass(slot, setmap.Pinned)
		} else {
			c.sets.Unpin(slot)
		}
	})
	return nil
}

// Warm brings ranges into the cache, waking the disk if any part is missing. With Meta in flags they
// are evicted last. progress, if not nil, hears how many bytes are done.
func (v *Volume) Warm(ctx context.Context, ranges []Range, flags Flags, progress func(done int64)) error {
	class, done := setmap.Normal, int64(0)
	if flags&Meta != 0 {
		class = setmap.Kept
	}
	for _, r := range ranges {
		r, err := v.blocksOf(r)
		if err != nil {
			return err
		}
		for _, p := range v.pieces(r.Offset, r.Length) {
			room, err := v.fetch(p, class, func(body func(*diskUse) error) error {
				return v.withDisk(reasonWarm, v.diskOffset(p), p.length(), body)
			})
			if err := errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			if !room {
				return errors.New("the cache has no room to warm: it is full of dirty or pinned data, or in pass-through mode")
			}
			if slot, mapped := v.c.sets.Lookup(p.key); mapped {
				v.c.sets.SetClass(slot, max(class, v.c.sets.Class(slot)))
				v.c.sets.Touch(slot)
			}
			if done += p.length(); progress != nil {
				progress(done)
			}
		}
	}
	return nil
}

// Rescue reports whether the cache holds all of a range, as when the disk can no longer read it. If
// so it pins the sets, until the next SetPins or start that does not list them.
func (v *Volume) Rescue(r Range) bool {
	r, err := v.blocksOf(r)
	if err != nil {
		return false
	}
	c := v.c
	for _, p := range v.pieces(r.Offset, r.Length) {
		s := c.lock(p.key)
		slot, held := c.sets.Holds(p.key, p.blocks())
		if held && c.sets.Count(setmap.Pinned) < len(c.slots)*3/4 {
			c.sets.SetClass(slot, setmap.Pinned)
			c.markChanged(slot)
		}
		s.mu.Unlock()
		if !held {
			return false
		}
	}
	return true
}

// Rewrite writes the cache's copy of a range to the disk, which makes a drive replace a bad sector.
func (v *Volume) Rewrite(r Range) error {
	r, err := v.blocksOf(r)
	if err != nil {
		return err
	}
	return v.withDisk(reasonRewrite, r.Offset, r.Length, func(disk *diskUse) error {
		for _, p := range v.pieces(r.Offset, r.Length) {
			if err := v.rewritePiece(disk, p); err != nil {
				return err
			}
		}
		return disk.flush()
	})
}

func (v *Volume) rewritePiece(disk *diskUse, p piece) error {
	w, err := v.beginExclusive(p, false)
	if err != nil {
		return err
	}
	defer v.endExclusive(w, nil)
	s := v.c.lock(p.key)
	held := w.mapped && !v.c.degraded.Load() && v.c.sets.Valid(w.slot).All(w.span)
	s.mu.Unlock()
	if !held {
		return fmt.Errorf("the cache has no copy of the %d bytes at offset %d", p.length(), v.diskOffset(p))
	}
	chunk := borrowChunk()
	defer chunks.Put(chunk)
	if err := v.readTrusted(p.key, w.slot, chunk[:p.length()], p.start); err != nil {
		return err
	}
	return disk.write(chunk[:p.length()], v.diskOffset(p))
}
