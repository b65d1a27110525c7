package backing

import (
	"slices"
	"sync/atomic"
)

const (
	// Each use of a volume adds this many blocks, and those of the use before stay.
	learnedPerUse = 12
	mostLearned   = 2 * learnedPerUse

	// The first blocks that are read are remembered in a table that is at most half full.
	tableBits        = 13
	mostRemembered   = 1 << (tableBits - 1)
	blocksPerRequest = 32

	// Of later reads the first few blocks are remembered, until others take their place.
	recentBits       = 10
	recentPerRequest = 4
)

// Learner finds the first blocks that are read and then written. Mounting does that to a
// superblock, also one under LUKS or LVM, and so does any repair. NoteRead and Wants take no lock.
type Learner struct {
	room   atomic.Int32 // in the table
	wanted atomic.Int32 // blocks that this use may yet add
	// An entry is a block's number plus one, and negative once the block has been written.
	table  [1 << tableBits]atomic.Int64
	recent [1 << recentBits]atomic.Int64

	fresh bool // the volume has a new user, and not one that a predecessor served; guarded by Watch.mu
}

func (l *Learner) restart(fresh bool) {
	for _, entries := range [...][]atomic.Int64{l.table[:], l.recent[:]} {
		for i := range entries {
			entries[i].Store(0)
		}
	}
	l.fresh = fresh
	l.room.Store(mostRemembered)
	l.wanted.Store(learnedPerUse)
}

func scatter(block int64, bits int) uint64 { return uint64(block) * 0x9e3779b97f4a7c15 >> (64 - bits) }

// unwritten returns the entry of a block that has been read and not yet written, or nil.
func (l *Learner) unwritten(block int64) *atomic.Int64 {
	e := l.entry(block)
	if e == nil || e.Load() == 0 {
		e = &l.recent[scatter(block, recentBits)]
	}
	if e.Load() != block+1 {
		return nil
	}
	return e
}

// entry returns the block's place in the table, or the free one that it would take, or nil.
func (l *Learner) entry(block int64) *atomic.Int64 {
	start := scatter(block, tableBits)
	for i := range uint64(32) {
		e := &l.table[(start+i)%uint64(len(l.table))]
		if has := e.Load(); has == 0 || has == block+1 || has == -block-1 {
			return e
		}
	}
	return nil
}

func firstBlocks(s Span) (first, end int64) {
	first = s.Offset / blockSize
	return first, min(first+blocksPerRequest, (s.end()+blockSize-1)/blockSize)
}

// NoteRead hears of each read of the volume.
func (l *Learner) NoteRead(s Span) {
	if l.wanted.Load() <= 0 {
		return
	}
	block, end := firstBlocks(s)
	for ; block < end && l.room.Load() > 0; block++ {
		if e := l.entry(block); e != nil && e.CompareAndSwap(0, block+1) {
			l.room.Add(-1)
		}
	}
	for end = min(end, block+recentPerRequest); block < end; block++ {
		if e := &l.recent[scatter(block, recentBits)]; e.Load() != -block-1 {
			e.Store(block + 1)
		}
	}
}

// Wants returns the offset of a block that Learn should be given before a write to the span.
func (l *Learner) Wants(s Span) (offset int64, ok bool) {
	for block, end := firstBlocks(s); block < end && l.wanted.Load() > 0; block++ {
		if l.unwritten(block) != nil {
			return block * blockSize, true
		}
	}
	return 0, false
}

// BeginUse starts learning anew, for a new user of the volume.
func (w *Watch) BeginUse() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.restart(true)
}

func (w *Watch) blockAt(offset int64) Span { return Span{offset, min(blockSize, w.size-offset)} }

// Learn watches a block that Wants named. onDisk is what the disk durably holds there, and no change
// to it may be under way. With nil, the next flush measures it.
func (w *Watch) Learn(offset int64, onDisk []byte) {
	w.mu.Lock()
	defer w.mu.Unlock()
	block := w.blockAt(offset)
	if e := w.unwritten(offset / blockSize); e == nil || !e.CompareAndSwap(offset/blockSize+1, -offset/blockSize-1) || w.wanted.Load() <= 0 {
		return
	}
	var spans []Span
	for _, a := range w.areas {
		if !a.learned && a.overlaps(block) {
			return
		} else if !a.learned {
			spans = append(spans, a.Span)
		}
	}
	// What a mounted filesystem does after a restart of ours must not push out its superblock.
	known, place := slices.Index(w.learned, offset), learnedPerUse-int(w.wanted.Add(-1))-1
	switch {
	case w.fresh:
		w.learned = slices.DeleteFunc(w.learned, func(other int64) bool { return other == offset })
		w.learned = slices.Insert(w.learned, min(place, len(w.learned)), offset)
		w.learned = w.learned[:min(len(w.learned), mostLearned)]
	case known < 0 && len(w.learned) < mostLearned:
		w.learned = append(w.learned, offset)
	default:
		return
	}
	w.arrange(spans)
	if a := w.overlapping(block)[0]; known < 0 && onDisk != nil {
		a.sum, a.known = a.checksum(onDisk, w.pending), true
	}
	w.keeper.Changed()
}
