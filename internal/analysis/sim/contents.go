package sim

import (
	"iter"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const blockSize = setmap.BlockSize

// contents keeps the set map as the engine would, without any data.
type contents struct {
	*setmap.Map
	// partial says, by slot and block, which sectors are held of a block that is dirty but not valid.
	partial [][]uint8
	dirty   []setmap.Set // those that became dirty since the last pass of write-back began
	victims []setmap.Slot
}

// piece is the part of a byte range that lies in one set.
type piece struct {
	set        setmap.Set
	base       int64 // of the set
	start, end int64
}

// touched is the blocks that the piece reaches into.
func (p piece) touched() setmap.Span {
	return setmap.Span{First: int((p.start - p.base) / blockSize), End: int((p.end - p.base + blockSize - 1) / blockSize)}
}

// covered is the blocks that lie wholly in the piece.
func (p piece) covered() setmap.Span {
	first := int((p.start - p.base + blockSize - 1) / blockSize)
	return setmap.Span{First: first, End: max(first, int((p.end-p.base)/blockSize))}
}

// sectors gives a bit for each of a block's sectors that the piece reaches into.
func (p piece) sectors(block int) uint8 {
	start := p.base + int64(block)*blockSize
	low, high := max(p.start-start, 0)/trace.SectorSize, (min(p.end-start, blockSize)+trace.SectorSize-1)/trace.SectorSize
	return uint8(1<<high - 1<<low)
}

func (c *contents) pieces(offset, length int64) iter.Seq[piece] {
	return func(yield func(piece) bool) {
		size := c.SetSize()
		for start, end := offset, offset+length; start < end; {
			base := start / size * size
			if !yield(piece{setmap.Set(start / size), base, start, min(end, base+size)}) {
				return
			}
			start = base + size
		}
	}
}

func (c *contents) setOf(offset int64) setmap.Set { return setmap.Set(offset / c.SetSize()) }

func (c *contents) slot(set setmap.Set) (setmap.Slot, bool) { return c.Lookup(setmap.Key{Set: set}) }

// claim returns a set's slot, mapping it if need be. It fails if nothing can be evicted.
func (c *contents) claim(set setmap.Set, class setmap.Class) (setmap.Slot, bool) {
	if slot, ok := c.slot(set); ok {
		return slot, true
	}
	if c.Free() == 0 {
		c.refillPool()
	}
	return c.Claim(setmap.Key{Set: set}, class)
}

func (c *contents) refillPool() {
	c.victims = c.victims[:0]
	for len(c.victims) < c.Reserve()-c.Free() {
		victim, ok := c.Victim(func(setmap.Slot) bool { return true })
		if !ok {
			break
		}
		c.victims = append(c.victims, victim)
	}
	for _, victim := range c.victims {
		c.Release(victim)
	}
}

// holds reports whether a read could be served from the SSD alone.
func (c *contents) holds(offset, length int64) bool {
	for p := range c.pieces(offset, length) {
		slot, ok := c.slot(p.set)
		if !ok {
			return false
		}
		valid, span := c.Valid(slot), p.touched()
		if valid.All(span) {
			continue
		}
		for block := span.First; block < span.End; block++ {
			if !valid.Has(block) && (!c.Dirty(slot).Has(block) || p.sectors(block)&^c.partial[slot][block] != 0) {
				return false
			}
		}
	}
	return true
}

// lacking narrows a range to what lies between its first and last block that is not valid.
func (c *contents) lacking(offset, length int64) (start, end int64) {
	start, end = offset+length, offset
	for p := range c.pieces(offset, length) {
		span := p.touched()
		if slot, ok := c.slot(p.set); ok {
			valid := c.Valid(slot)
			if valid.All(span) {
				continue
			}
			for valid.Has(span.First) {
				span.First++
			}
			for valid.Has(span.End - 1) {
				span.End--
			}
		}
		start, end = min(start, p.base+int64(span.First)*blockSize), p.base+int64(span.End)*blockSize
	}
	return start, max(start, end)
}

// fill keeps what was read from the disk, and returns the bytes that this wrote to the SSD.
func (c *contents) fill(offset, length int64, class setmap.Class) (written int64) {
	for p := range c.pieces(offset, length) {
		slot, ok := c.claim(p.set, class)
		if !ok {
			continue
		}
		before := c.Valid(slot).Count()
		c.MarkValid(slot, p.covered())
		written += int64(c.Valid(slot).Count()-before) * blockSize
	}
	return written
}

// write stores a piece as dirty, and fails if there is no slot for it.
func (c *contents) write(p piece) bool {
	slot, ok := c.claim(p.set, setmap.Normal)
	if !ok {
		return false
	}
	if !c.HasDirty(slot) {
		c.dirty = append(c.dirty, p.set)
	}
	span := p.touched()
	c.MarkDirty(slot, span)
	c.MarkValid(slot, p.covered())
	for _, block := range [...]int{span.First, span.End - 1} {
		if c.Valid(slot).Has(block) {
			continue
		}
		if c.partial[slot] == nil {
			c.partial[slot] = make([]uint8, c.SetSize()/blockSize)
		}
		if c.partial[slot][block] |= p.sectors(block); c.partial[slot][block] == 0xff {
			c.MarkValid(slot, setmap.Span{First: block, End: block + 1})
		}
	}
	return true
}

// clean marks a set as written back, and calls write for each run of its dirty blocks.
func (c *contents) clean(set setmap.Set, write func(offset, length int64)) {
	slot, _ := c.slot(set)
	base := int64(set) * c.SetSize()
	for span := range c.Dirty(slot).Runs() {
		write(base+int64(span.First)*blockSize, int64(span.End-span.First)*blockSize)
		c.MarkClean(slot, span)
	}
	clear(c.partial[slot])
}
