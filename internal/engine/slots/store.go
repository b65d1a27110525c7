package slots

import (
	"bytes"
	"errors"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/sums"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// partWrite is a block that has been written in part. Its sum depends on which sectors the slot holds in the end.
type partWrite struct {
	block int
	image []byte
}

// stored is the sums' side of a write to a slot. The zero value has nothing to do.
type stored struct {
	page  *sums.Page
	parts []partWrite
}

// store writes a piece that the caller has to itself, in a set that is open if it holds any of those blocks.
// The caller must end the result, also after an error.
func (v *Volume) store(slot setmap.Slot, p Piece, data []byte) (st stored, err error) {
	t := v.t
	if !t.Sums.Kept() {
		return st, t.SSD.write(slot, p.Extent, data)
	}
	if st.page, err = t.pin(slot, p.Extent); err != nil {
		return st, t.SSD.count(slot, p.Extent, err)
	}
	var parts []partWrite
	for e := range p.ByBlock() {
		if e.Length() == BlockSize {
			continue
		}
		image, err := v.imageAround(slot, p.Part(e))
		if err != nil {
			return st, err
		}
		copy(e.Of(image, e.Rounded().Start), e.Of(data, p.Start))
		parts = append(parts, partWrite{e.blocks().First, image})
	}
	if err := t.SSD.write(slot, p.Extent, data); err != nil {
		v.allowForFailure(slot, p, data, st.page)
		return st, err
	}
	st.parts = parts
	v.setSums(slot, p, data, st.page)
	return st, nil
}

// allowForFailure follows a write that failed, and may have landed in part. Its dirty blocks stay
// readable if they are old or new, and one that was garbled gets no sum that vouches for it.
func (v *Volume) allowForFailure(slot setmap.Slot, p Piece, data []byte, page *sums.Page) {
	t, found := v.t, BorrowChunk()
	defer found.Return()
	readable := len(v.dirtyIn(p)) > 0 && t.SSD.tryRead(slot, p.Extent, found[:p.Length()]) == nil
	for e := range p.ByBlock() {
		block := e.blocks().First
		landed := readable && bytes.Equal(e.Of(found[:], p.Start), e.Of(data, p.Start))
		s := t.lock(p.Key)
		wasChecked := v.summed(s, slot, p.Key.Set, block)&^sectorsOf(e, block) != 0 // by imageAround
		s.Unlock()
		if landed && e.Length() == BlockSize {
			v.setSums(slot, p.Part(e), e.Of(data, p.Start), page)
		} else if landed || wasChecked {
			page.Set(t.place(slot, block), v.address(p.Key.Set, block).Unknown())
		}
	}
}

// setSums notes the sums of the whole blocks of a piece that has been written.
func (v *Volume) setSums(slot setmap.Slot, p Piece, data []byte, page *sums.Page) {
	for block, end := p.wholeBlocks().First, p.wholeBlocks().End; block < end; block++ {
		page.Set(v.t.place(slot, block), v.address(p.Key.Set, block).Sum(bytesOf(oneBlock(block)).Of(data, p.Start)))
	}
}

// imageAround returns the block of which a part is about to be written, with the other sectors that the slot holds.
// They are checked, as the new sum would vouch for them.
func (v *Volume) imageAround(slot setmap.Slot, part Piece) ([]byte, error) {
	t, block, image := v.t, part.blocks().First, journal.Buffer(BlockSize)
	s := t.lock(part.Key)
	others, dirty := v.summed(s, slot, part.Key.Set, block)&^sectorsOf(part.Extent, block), t.Map.Dirty(slot).Has(block)
	s.Unlock()
	err := v.readSectors(slot, part.Key, block, others, image)
	if err == nil || dirty {
		return image, err
	}
	if errors.Is(err, ErrGarbled) {
		t.Sums.BadClean.Add(1)
	}
	defer t.lock(part.Key).Unlock()
	t.forgetClean(slot, part.blocks())
	return image, nil
}

// readSectors reads some sectors into the image of their block, for one who has it to itself.
func (v *Volume) readSectors(slot setmap.Slot, key setmap.Key, block int, mask sectorMask, image []byte) error {
	whole := bytesOf(oneBlock(block))
	for _, e := range gather(whole, func(int) sectorMask { return mask }) {
		if err := v.read(slot, Piece{key, e}, e.Of(image, whole.Start), alone); err != nil {
			return err
		}
	}
	return nil
}

// end needs the stripe, under which the slot's bitmaps have just been brought up to date.
func (st *stored) end(v *Volume, s *stripe, slot setmap.Slot, set setmap.Set) {
	for _, part := range st.parts {
		st.page.Set(v.t.place(slot, part.block), sumOf(v.address(set, part.block), part.image, v.summed(s, slot, set, part.block)))
	}
	st.page.Unpin()
	*st = stored{}
}

// blankSums clears the sums of the whole blocks of some reserved extents of one chunk, as they tell of the data that was there.
func (t *Table) blankSums(slot setmap.Slot, extents []Extent) error {
	if !t.Sums.Kept() || len(extents) == 0 {
		return nil
	}
	page, err := t.pin(slot, extents[0])
	if err != nil {
		return err
	}
	defer page.Unpin()
	for _, e := range extents {
		for block := e.wholeBlocks().First; block < e.wholeBlocks().End; block++ {
			page.Set(t.place(slot, block), 0)
		}
	}
	return nil
}
