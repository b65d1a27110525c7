package slots

import (
	"slices"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Cleaning is one set's part in a write-back. Blocks that are written meanwhile stay dirty.
type Cleaning struct {
	// Dirty has the sectors to write back, in order. No piece crosses from one chunk into the next.
	Dirty []Piece

	activity
	v    *Volume
	slot setmap.Slot
}

// BeginCleaning takes the first dirty set from one on, and says which comes next. It returns nil if there is none.
func (v *Volume) BeginCleaning(from setmap.Set) (c *Cleaning, next setmap.Set) {
	for ; c == nil; from++ {
		var found bool
		if from, found = v.t.Map.NextDirty(v.key(from)); !found {
			return nil, 0
		}
		c = v.beginCleaning(v.key(from))
	}
	return c, from
}

func (v *Volume) beginCleaning(key setmap.Key) *Cleaning {
	t := v.t
	s := t.lock(key)
	defer s.Unlock()
	slot, mapped := t.Map.Lookup(key)
	if !mapped {
		return nil
	}
	c := &Cleaning{activity: activity{key: key, kind: cleaning, mask: slices.Clone(t.Map.Dirty(slot))}, v: v, slot: slot}
	s.begin(&c.activity)
	t.hold(s, slot)
	for _, chunk := range v.Pieces(v.setOffset(key.Set), v.onDisk(key.Set).Length()) {
		for _, e := range gather(chunk.Extent, func(block int) sectorMask { return t.dirtySectors(s, slot, block) }) {
			c.Dirty = append(c.Dirty, chunk.Part(e))
		}
	}
	return c
}

// Read takes an extent from the SSD.
func (c *Cleaning) Read(e Extent, buf []byte) error {
	return c.v.read(c.slot, Piece{c.key, e}, buf, shared)
}

// Skip leaves an extent's blocks dirty.
func (c *Cleaning) Skip(e Extent) {
	defer c.v.t.lock(c.key).Unlock()
	c.mask.Remove(e.blocks())
}

// EndCleaning ends a batch. If the disk durably has it, the blocks that no write has touched since become clean.
func (t *Table) EndCleaning(batch []*Cleaning, durable bool) {
	t.journal.Lock()
	defer t.journal.Unlock()
	if durable {
		t.openIfPartial(batch)
	}
	for _, c := range batch {
		s := t.lock(c.key)
		if durable {
			s.cancelFills(c.key, c.mask)
			for blocks := range c.mask.Runs() {
				t.markClean(s, c.slot, blocks)
			}
		}
		t.release(s, c.slot)
		s.end(&c.activity)
		s.Unlock()
	}
	t.Room.Fire()
	t.Bell.Ring()
}

// openIfPartial opens the sets whose partial blocks are about to be clean. Those leave the cache, and
// a fill or a write could change their sums while the journal still lists them. It needs the journal locked.
func (t *Table) openIfPartial(batch []*Cleaning) {
	opens := false
	for _, c := range batch {
		s := t.lock(c.key)
		partial := false
		for block := range s.partials[c.slot] {
			partial = partial || c.mask.Has(block) && !t.controls[c.slot].has(openOnRecord)
		}
		if s.Unlock(); partial {
			c.v.OpenSoon(c.key.Set)
			opens = true
		}
	}
	if opens {
		_ = t.journal.CommitLocked() // after a failure nothing is written to the slots
	}
}
