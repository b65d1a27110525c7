package slots

import (
	"errors"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// ErrNoPartials means that the journal has no room to list one more partial block.
var ErrNoPartials = errors.New("the cache holds too many blocks in part")

// Growth moves the end of a volume.
//
// A last block that the old end cut short counts as whole, although the slot has nothing of its rest.
// The growth has that block to itself, so that no write, fill or write-back of it sees both ends.
type Growth struct {
	v        *Volume
	last     *Change // nil if the old end lies between blocks
	reserved bool    // room for a partial block
}

// BeginGrowth waits for the work on the last block.
func (v *Volume) BeginGrowth() (*Growth, error) {
	g, size := &Growth{v: v}, v.Size()
	if size%BlockSize == 0 {
		return g, nil
	}
	var err error
	if g.last, err = v.BeginChange(v.PieceAt(size-size%BlockSize, size%BlockSize), false); err != nil {
		return nil, err
	}
	if g.reserved = g.last.Dirty && v.t.partials.reserve(); g.last.Dirty && !g.reserved {
		g.End()
		return nil, ErrNoPartials
	}
	return g, nil
}

// To gives the volume its new size. The caller has locked the journal, and stores that size with the next commit.
func (g *Growth) To(size int64) {
	v, t := g.v, g.v.t
	t.Map.GrowVolume(v.ID, int(t.SSD.geometry.Sets(size)))
	if c := g.last; c != nil && c.mapped {
		s := t.lock(c.key)
		defer s.Unlock()
		t.keepOnlyDirty(s, c.slot, c.piece.Extent)
	}
	v.size.Store(size)
}

// keepOnlyDirty leaves of one block only the dirty sectors within e. The set must be open.
func (t *Table) keepOnlyDirty(s *stripe, slot setmap.Slot, e Extent) {
	block := e.blocks()
	kept := t.dirtySectors(s, slot, block.First) & sectorsOf(e, block.First)
	t.Map.MarkInvalid(slot, block)
	if t.dropPartials(s, slot, block); kept != 0 {
		t.addSectors(s, slot, block.First, kept)
	}
	t.markChanged(slot)
	t.checkBlocks(s, slot)
}

// End must follow, whether or not the volume has grown.
func (g *Growth) End() {
	if g.reserved {
		g.v.t.partials.cancel()
	}
	if g.last != nil {
		g.last.End()
	}
}
