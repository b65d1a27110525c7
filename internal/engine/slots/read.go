package slots

import "github.com/ssdcached/ssdcached/pkg/setmap"

// Hit is a piece that lies whole in one slot, which is held until End.
type Hit struct {
	t    *Table
	key  setmap.Key
	slot setmap.Slot
}

// BeginHit says where on the SSD a piece is, if all of it is there.
func (v *Volume) BeginHit(p Piece) (h Hit, ssdOffset int64, ok bool) {
	t := v.t
	s := t.lock(p.Key)
	slot, ok := t.Map.Holds(p.Key, p.blocks())
	if ok {
		t.hold(s, slot)
	}
	s.Unlock()
	return Hit{t, p.Key, slot}, t.SSD.offset(slot, p.Extent), ok
}

// End lets the slot be evicted again.
func (h Hit) End() {
	s := h.t.lock(h.key)
	h.t.release(s, h.slot)
	s.Unlock()
}

// Read says where the bytes of a piece are.
type Read struct {
	// Missing has to come from the disk.
	Missing []Extent
	// Coming, unless nil, is closed at the end of another's fill that has all that is missing.
	Coming <-chan struct{}
	// Fill, unless nil, is the reader's to carry out and end.
	Fill *Fill

	v      *Volume
	piece  Piece
	slot   setmap.Slot
	cached []Extent
}

// Wish is what a miss should bring into the cache.
type Wish struct {
	Extent
	Class setmap.Class
}

// BeginRead holds the slot until End. For a miss it finds a fill to wait for, if asked to, or else
// begins the one that is wished for. wish may be nil.
func (v *Volume) BeginRead(p Piece, mayWait bool, wish *Wish) Read {
	t := v.t
	s := t.lock(p.Key)
	defer s.Unlock()
	r := v.planRead(s, p, t.SSD.Degraded())
	if len(r.Missing) == 0 {
		return r
	}
	if other := s.find(p.Key, func(a *activity) bool { return mayWait && a.brings(r.Missing) }); other != nil {
		r.Coming = other.finished()
	} else if wish != nil && wish.Length() > 0 {
		r.Fill = v.beginFill(s, p.Part(wish.Extent), wish.Class)
	}
	return r
}

func (v *Volume) planRead(s *stripe, p Piece, dirtyOnly bool) Read {
	t := v.t
	slot, mapped := t.Map.Lookup(p.Key)
	if !mapped {
		return Read{Missing: []Extent{p.Extent}}
	}
	held := func(block int) sectorMask {
		if dirtyOnly {
			return t.dirtySectors(s, slot, block)
		}
		return t.held(s, slot, block)
	}
	r := Read{v: v, piece: p, slot: slot, cached: gather(p.Extent, held), Missing: gather(p.Extent, func(block int) sectorMask { return ^held(block) })}
	if len(r.cached) > 0 {
		t.hold(s, slot)
	}
	return r
}

// End lets go of the slot, but not of the fill.
func (r *Read) End() {
	if len(r.cached) > 0 {
		Hit{r.v.t, r.piece.Key, r.slot}.End()
	}
}

// CopyCached reads the cached parts into the piece's buffer. A clean block that the SSD fails to give goes to fromDisk.
func (r *Read) CopyCached(buf []byte, fromDisk func(Piece, []byte) error) error {
	for _, e := range r.cached {
		if r.v.t.read(r.slot, r.piece.Part(e), e.Of(buf, r.piece.Start)) == nil {
			continue
		}
		for block := range e.ByBlock() {
			if err := r.copyBlock(r.piece.Part(block), block.Of(buf, r.piece.Start), fromDisk); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Read) copyBlock(p Piece, buf []byte, fromDisk func(Piece, []byte) error) error {
	v, t := r.v, r.v.t
	err := t.read(r.slot, p, buf)
	if err == nil {
		return nil
	}
	s := t.lock(p.Key)
	dirty := t.Map.Dirty(r.slot).Has(p.blocks().First)
	s.Unlock()
	if dirty {
		return v.ReportUnreadable(p, err)
	}
	// Forgetting the block lets a fill write it afresh, which is how an SSD replaces a bad page.
	if v.Open(p.Key.Set) == nil {
		s := t.lock(p.Key)
		if t.controls[r.slot].has(openOnRecord) {
			t.forgetClean(r.slot, p.blocks())
		}
		s.Unlock()
	}
	return fromDisk(p, buf)
}

// Peek copies what the cache holds of a piece into a buffer of zeros.
func (v *Volume) Peek(p Piece, buf []byte) {
	if v.Retirement() == Retired {
		return
	}
	s := v.t.lock(p.Key)
	r := v.planRead(s, p, false)
	s.Unlock()
	defer r.End()
	for _, e := range r.cached {
		if part := e.Of(buf, p.Start); v.t.read(r.slot, p.Part(e), part) != nil {
			clear(part)
		}
	}
}
