package cache

import (
	"iter"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	blockSize  = setmap.BlockSize
	sectorSize = 512

	// chunkSize bounds one request to a device, and so the buffers.
	chunkSize = 1 << 20
)

// extent is the bytes of a set from start up to end.
type extent struct{ start, end int64 }

func (e extent) length() int64 { return e.end - e.start }

// blocks returns the blocks that the extent touches.
func (e extent) blocks() setmap.Span {
	return setmap.Span{First: int(e.start / blockSize), End: int((e.end + blockSize - 1) / blockSize)}
}

// wholeBlocks returns the blocks that the extent covers.
func (e extent) wholeBlocks() setmap.Span {
	first := int((e.start + blockSize - 1) / blockSize)
	return setmap.Span{First: first, End: max(first, int(e.end/blockSize))}
}

func (e extent) within(limit extent) extent {
	start := max(e.start, limit.start)
	return extent{start, max(start, min(e.end, limit.end))}
}

// of returns the extent's part of a buffer that holds the set's bytes from origin on.
func (e extent) of(buf []byte, origin int64) []byte { return buf[e.start-origin : e.end-origin] }

func bytesOf(blocks setmap.Span) extent {
	return extent{int64(blocks.First) * blockSize, int64(blocks.End) * blockSize}
}

func oneBlock(block int) setmap.Span { return setmap.Span{First: block, End: block + 1} }

// piece is the part of a request that lies in one chunk of one set.
type piece struct {
	key setmap.Key
	extent
}

func (v *Volume) pieceAt(offset, length int64) piece {
	start := offset & (v.setSize - 1)
	return piece{setmap.Key{Volume: v.id, Set: setmap.Set(offset >> v.setShift)}, extent{start, start + length}}
}

func (v *Volume) setOffset(set setmap.Set) int64 { return int64(set) << v.setShift }
func (v *Volume) diskOffset(p piece) int64       { return v.setOffset(p.key.Set) + p.start }

// onDisk is the part of a set that exists: the last set, and its last block, may be cut short.
func (v *Volume) onDisk(set setmap.Set) extent {
	return extent{0, min(v.setSize, v.size-v.setOffset(set))}
}

// padded extends a write that reaches the end of the disk to the end of its block, which it then counts as filling.
func (v *Volume) padded(p piece) extent {
	if v.diskOffset(p)+p.length() == v.size {
		return extent{p.start, bytesOf(p.blocks()).end}
	}
	return p.extent
}

// pieces cuts a range of the volume, and yields each piece with its distance from the range's start.
func (v *Volume) pieces(offset, length int64) iter.Seq2[int64, piece] {
	return func(yield func(int64, piece) bool) {
		step := min(v.setSize, chunkSize)
		for done := int64(0); done < length; {
			next := min(length-done, step-(offset+done)%step)
			if !yield(done, v.pieceAt(offset+done, next)) {
				return
			}
			done += next
		}
	}
}

// sectorMask has a bit for each 512 bytes of a block.
type sectorMask uint8

const allSectors sectorMask = 0xff

func sectorsOf(e extent, block int) sectorMask {
	part := e.within(bytesOf(oneBlock(block)))
	return sectorMask((1<<(part.length()/sectorSize) - 1) << (part.start % blockSize / sectorSize))
}

// gather returns the runs of sectors, within e, that selected picks.
func gather(e extent, selected func(block int) sectorMask) (runs []extent) {
	add := func(run extent) {
		if last := len(runs) - 1; last >= 0 && runs[last].end == run.start {
			runs[last].end = run.end
		} else {
			runs = append(runs, run)
		}
	}
	for block, end := e.blocks().First, e.blocks().End; block < end; block++ {
		whole, mask := bytesOf(oneBlock(block)), selected(block)
		if whole.start < e.start || whole.end > e.end {
			mask &= sectorsOf(e, block)
		}
		if mask == allSectors {
			add(whole)
			continue
		}
		for at := whole.start; mask != 0; at, mask = at+sectorSize, mask>>1 {
			if mask&1 != 0 {
				add(extent{at, at + sectorSize})
			}
		}
	}
	return runs
}

// partialBudget bounds the partial blocks, so that the journal has room to list them. A block's
// share comes back only once the journal has forgotten it, as recovery would bring it back.
type partialBudget struct {
	limit       int64
	used, ended atomic.Int64
}

// reserve claims the two partial blocks that a write can leave, one at each end.
func (b *partialBudget) reserve() bool {
	if b.used.Add(2) > b.limit {
		b.cancel()
		return false
	}
	return true
}

func (b *partialBudget) cancel() { b.used.Add(-2) }

// held returns the sectors of a block that a slot has.
func (c *Cache) held(s *stripe, slot setmap.Slot, block int) sectorMask {
	if c.sets.Valid(slot).Has(block) {
		return allSectors
	}
	return s.partials[slot][block]
}

// addSectors notes that a slot has these sectors of a block that is not valid.
func (c *Cache) addSectors(s *stripe, slot setmap.Slot, block int, sectors sectorMask) {
	before := s.partials[slot][block]
	if before|sectors == allSectors {
		c.markValid(s, slot, oneBlock(block))
		return
	}
	if s.partials == nil {
		s.partials = map[setmap.Slot]map[int]sectorMask{}
	}
	if s.partials[slot] == nil {
		s.partials[slot] = map[int]sectorMask{}
	}
	if s.partials[slot][block] = before | sectors; before == 0 {
		c.partials.used.Add(1)
	}
}

func (c *Cache) markValid(s *stripe, slot setmap.Slot, blocks setmap.Span) (changed bool) {
	c.dropPartials(s, slot, blocks)
	return c.sets.MarkValid(slot, blocks)
}

func (c *Cache) dropPartials(s *stripe, slot setmap.Slot, blocks setmap.Span) {
	partials := s.partials[slot]
	if partials == nil {
		return
	}
	for block := range partials {
		if block >= blocks.First && block < blocks.End {
			delete(partials, block)
			c.partials.ended.Add(1)
		}
	}
	if len(partials) == 0 {
		delete(s.partials, slot)
	}
}

// markWritten notes that a slot has new bytes. It returns them, widened to take in the blocks that are now valid.
func (c *Cache) markWritten(s *stripe, slot setmap.Slot, e extent) (widened extent) {
	touched, valid := e.blocks(), c.sets.Valid(slot)
	changed := c.sets.MarkDirty(slot, touched)
	changed = c.markValid(s, slot, e.wholeBlocks()) || changed
	for _, edge := range [...]int{touched.First, touched.End - 1} {
		if !valid.Has(edge) {
			c.addSectors(s, slot, edge, sectorsOf(e, edge))
			changed = true
		}
	}
	if changed {
		c.markChanged(slot)
	}
	if valid.Has(touched.First) {
		e.start = bytesOf(touched).start
	}
	if valid.Has(touched.End - 1) {
		e.end = bytesOf(touched).end
	}
	return e
}

// markClean notes that the disk durably has these blocks. The caller holds commitLock, so that the
// commit that records them clean also covers their entries in the handover log.
func (c *Cache) markClean(s *stripe, slot setmap.Slot, blocks setmap.Span) {
	if c.sets.MarkClean(slot, blocks) {
		c.dropPartials(s, slot, blocks)
		c.markChanged(slot)
		// The journal still calls the blocks dirty. Until it knows better, recovery would undo a write to the disk.
		c.slots[slot].drop(opening | openOnRecord)
	}
}

// forgetClean takes the clean blocks of a span out of the cache. While the volume is served the set
// must be open, as the journal may still list them.
func (c *Cache) forgetClean(slot setmap.Slot, blocks setmap.Span) {
	dirty, changed := c.sets.Dirty(slot), false
	if !dirty.Any(blocks) {
		changed = c.sets.MarkInvalid(slot, blocks)
	} else {
		for block := blocks.First; block < blocks.End; block++ {
			changed = !dirty.Has(block) && c.sets.MarkInvalid(slot, oneBlock(block)) || changed
		}
	}
	if changed {
		c.markChanged(slot)
	}
}

// touchesDirty reports whether a dirty block is among some blocks of a slot, or next to them.
func (c *Cache) touchesDirty(slot setmap.Slot, blocks setmap.Span) bool {
	return c.sets.Dirty(slot).Any(setmap.Span{First: max(blocks.First-1, 0), End: min(blocks.End+1, c.wholeSet().End)})
}

func (c *Cache) anyClean(slot setmap.Slot, blocks setmap.Span) bool {
	valid, dirty := c.sets.Valid(slot), c.sets.Dirty(slot)
	if !valid.Any(blocks) || dirty.All(blocks) {
		return false
	}
	for block := blocks.First; block < blocks.End; block++ {
		if valid.Has(block) && !dirty.Has(block) {
			return true
		}
	}
	return false
}

func (c *Cache) wholeSet() setmap.Span { return setmap.Span{End: c.geometry.BlocksPerSet()} }
