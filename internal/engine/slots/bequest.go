package slots

import "github.com/ssdcached/ssdcached/pkg/setmap"

// These are for the table of a closed cache, whose clean data goes to the cache that replaces it. None writes to the journal.

// Withdraw forgets the blocks that a piece touches. It neither blocks nor allocates.
func (v *Volume) Withdraw(p Piece) {
	t := v.t
	defer t.lock(p.Key).Unlock()
	if slot, mapped := t.Map.Lookup(p.Key); mapped {
		t.Map.MarkInvalid(slot, p.blocks())
	}
}

// Left returns the runs of whole blocks that are cached among those that a piece touches.
func (v *Volume) Left(p Piece) []Extent {
	t := v.t
	defer t.lock(p.Key).Unlock()
	slot, mapped := t.Map.Lookup(p.Key)
	if !mapped {
		return nil
	}
	return gather(p.Rounded(), func(block int) sectorMask {
		if t.Map.Valid(slot).Has(block) {
			return ^sectorMask(0)
		}
		return 0
	})
}

// ReadLeft reads a piece, unless any of it has been withdrawn.
func (v *Volume) ReadLeft(p Piece, buf []byte) error {
	t := v.t
	s := t.lock(p.Key)
	slot, held := t.Map.Holds(p.Key, p.blocks())
	s.Unlock()
	if !held {
		return ErrDropped
	}
	return v.read(slot, p, buf, shared)
}

// HottestFirst lists the slots in the order in which a cache of so many slots would keep them.
func (t *Table) HottestFirst(room int) (list []setmap.Slot) {
	kept := t.Map.Order(setmap.Kept)
	excess := max(0, len(kept)-room/2) // metadata must not crowd out the working set
	for _, class := range [][]setmap.Slot{t.Map.Order(setmap.Pinned), kept[excess:], t.Map.Order(setmap.Normal), kept[:excess], t.Map.Order(setmap.Cold)} {
		for i := range class {
			list = append(list, class[len(class)-1-i])
		}
	}
	return list
}
