package slots

import "github.com/ssdcached/ssdcached/pkg/setmap"

// Change has some blocks of a set to itself, so that they can be changed on the disk.
type Change struct {
	// Dirty says that some of the blocks are.
	Dirty bool

	activity
	v      *Volume
	piece  Piece
	slot   setmap.Slot
	mapped bool
}

// BeginChange waits until the blocks are free of other writes, and their set is on record as open.
// With claim, the set gets a slot if one can be had.
func (v *Volume) BeginChange(p Piece, claim bool) (*Change, error) {
	return v.beginChange(exclusive, p, claim)
}

// BeginDiscard is BeginChange, but lets writes of whole blocks to the SSD pass.
func (v *Volume) BeginDiscard(p Piece) (*Change, error) { return v.beginChange(discarding, p, false) }

func (v *Volume) beginChange(kind activityKind, p Piece, claim bool) (*Change, error) {
	t := v.t
	c := &Change{activity: activity{key: p.Key, kind: kind, span: p.blocks()}, v: v, piece: p}
	for {
		var s *stripe
		if claim {
			s, _, _ = v.lockWithSlot(p.Key, setmap.Normal)
		} else {
			s = t.lock(p.Key)
		}
		blocker := s.blocker(&c.activity)
		c.slot, c.mapped = t.Map.Lookup(p.Key)
		c.mapped = c.mapped && v.Retirement() != Retired
		if blocker == nil && (!c.mapped || t.controls[c.slot].has(openOnRecord)) {
			if c.mapped {
				t.hold(s, c.slot)
				c.Dirty = t.Map.Dirty(c.slot).Any(c.span)
			}
			s.begin(&c.activity)
			s.Unlock()
			return c, nil
		}
		s.Unlock()
		if blocker != nil {
			t.await(p.Key, blocker)
		} else if err := v.Open(p.Key.Set); err != nil {
			return nil, err
		}
	}
}

// Cached reports whether a working cache holds all of the blocks.
func (c *Change) Cached() bool {
	t := c.v.t
	defer t.lock(c.key).Unlock()
	return c.mapped && !t.SSD.Degraded() && t.Map.Valid(c.slot).All(c.span)
}

// Read takes an extent of the blocks from the SSD.
func (c *Change) Read(e Extent, buf []byte) error {
	return c.v.read(c.slot, c.piece.Part(e), buf, alone)
}

// DirtyEdges returns the dirty sectors that share a block with the piece, and are no part of it.
func (c *Change) DirtyEdges() []Extent {
	s := c.v.t.lock(c.key)
	defer s.Unlock()
	return gather(c.piece.Rounded().Within(c.v.onDisk(c.key.Set)), func(block int) sectorMask {
		return c.v.t.dirtySectors(s, c.slot, block) &^ sectorsOf(c.piece.Extent, block)
	})
}

// End leaves the cache as it is.
func (c *Change) End() { c.end(func(*Table, *stripe) {}) }

// EndForgetting drops the clean blocks, as the disk may now have other bytes.
func (c *Change) EndForgetting() {
	c.end(func(t *Table, _ *stripe) { t.forgetClean(c.slot, c.span) })
}

// EndStoring caches the bytes that the disk has taken, if it can.
func (c *Change) EndStoring(data []byte) {
	if !c.mapped || !c.turnToSSD() {
		c.EndForgetting()
		return
	}
	st, err := c.v.store(c.slot, c.piece, data)
	c.end(func(t *Table, s *stripe) {
		if err != nil {
			t.forgetClean(c.slot, c.span)
		} else if t.markValid(s, c.slot, c.v.padded(c.piece).wholeBlocks()) {
			t.markChanged(c.slot)
		}
		st.end(c.v, s, c.slot, c.key.Set)
	})
}

// turnToSSD makes the change a write that readers wait for, unless one relies on the slot's bytes now.
func (c *Change) turnToSSD() bool {
	s := c.v.t.lock(c.key)
	defer s.Unlock()
	if s.find(c.key, func(a *activity) bool { return a.kind == verifying && a.overlaps(&c.activity) }) != nil {
		return false
	}
	c.kind = absorbing
	return true
}

// EndReplacing drops the blocks, dirty ones too. The disk must durably have newer bytes for all of them.
func (c *Change) EndReplacing() {
	defer c.v.t.Room.Fire()
	c.v.t.journal.Lock()
	defer c.v.t.journal.Unlock()
	c.end(func(t *Table, s *stripe) {
		t.markClean(s, c.slot, c.span)
		t.forgetClean(c.slot, c.span)
	})
}

func (c *Change) end(update func(*Table, *stripe)) {
	t := c.v.t
	s := t.lock(c.key)
	defer s.Unlock()
	if c.mapped {
		update(t, s)
		t.controls[c.slot].set(recentlyOpen)
		t.release(s, c.slot)
	}
	s.end(&c.activity)
}
