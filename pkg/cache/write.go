package cache

import (
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Zeroing this much at once goes straight to a disk that is up, as it would only push the working set out.
const bulkZeroes = 8 << 20

// payload is a piece of a write.
type payload struct {
	slots.Piece
	data   []byte
	zeroes bool // the disk may not need to see the data, and it is not worth a copy in the cache
}

// Write stores p in the volume. A full cache makes it wait, not fail.
func (v *Volume) Write(p []byte, offset int64, flags Flags) error {
	return v.write(p, offset, int64(len(p)), flags, false)
}

// WriteZeroes is Write with zeros.
func (v *Volume) WriteZeroes(offset, length int64, flags Flags) error {
	disk := v.disk.Connection()
	bulk := length >= bulkZeroes && disk != nil && disk.Power.Borrow()
	if bulk {
		defer disk.Power.Release(false)
	}
	return v.write(nil, offset, length, flags, bulk)
}

// write runs a request piece by piece. Without data it writes zeros.
func (v *Volume) write(data []byte, offset, length int64, flags Flags, pastTheCache bool) error {
	if !v.sets.InRange(offset, length) {
		return ErrBadRequest
	}
	began, allSpared := time.Now(), true
	v.record.Trims.Cancel(offset, length)
	v.fetcher.withdraw(offset, length)
	learnSuperblocks(v, backing.Span{Offset: offset, Length: length})
	for done, piece := range v.sets.Pieces(offset, length) {
		p, write := payload{piece, slots.Zeroes[:piece.Length()], true}, modes[v.modeNow()].write
		if data != nil {
			p.data, p.zeroes = data[done:][:piece.Length()], false
		} else if pastTheCache {
			write = (*Volume).writeAround
		}
		spared, err := write(v, p)
		if err != nil {
			v.counters.failedRequests.Add(1)
			return err
		}
		allSpared = allSpared && spared
	}
	v.served(policy.Access{Offset: offset, Length: length, Write: true, Meta: flags&Meta != 0}, allSpared, data == nil, began)
	if flags&FUA != 0 {
		return v.Flush()
	}
	return nil
}

// hold writes to the SSD alone, if that will take it.
func (v *Volume) hold(p payload) (spared bool, err error) {
	if v.absorb(p.Piece, p.data) {
		return true, nil
	}
	return v.writeAround(p)
}

// writeThrough writes to the disk, and caches a clean copy.
func (v *Volume) writeThrough(p payload) (spared bool, err error) {
	if p.zeroes {
		return v.writeAround(p)
	}
	return false, v.back.Bypass(backing.ForWrite, p.Piece, p.data, func(disk *backing.Use) error { return disk.Write(p.data, v.sets.DiskOffset(p.Piece)) })
}

// writeAround writes to the disk, and drops the cached copy.
func (v *Volume) writeAround(p payload) (spared bool, err error) {
	reason, write := backing.ForWrite, (*backing.Use).Write
	if v.modeNow() == WriteBack {
		reason = backing.ForCacheFull
	}
	if p.zeroes {
		write = (*backing.Use).Zero
	}
	return false, v.back.Bypass(reason, p.Piece, nil, func(disk *backing.Use) error { return write(disk, p.data, v.sets.DiskOffset(p.Piece)) })
}

// absorb clears what stands in the way of a write to the SSD. It returns false if the disk has to take it.
func (v *Volume) absorb(p slots.Piece, data []byte) bool {
	for w := new(slots.Write); ; {
		v.back.Gate.RLock()
		obstacle := v.beginAbsorb(w, p, false)
		if obstacle == slots.None {
			defer v.back.Gate.RUnlock()
			written := w.Store(data) == nil
			w.End(written)
			return written
		}
		v.back.Gate.RUnlock()

		// A failed commit ends write-back mode, which the next round finds.
		switch obstacle {
		case slots.Busy:
			w.Wait()
		case slots.NeedsCommit:
			_ = v.c.keeper.Commit()
		case slots.NeedsOpening:
			_ = v.sets.Open(p.Key.Set)
		case slots.NeedsRoom:
			if !v.back.AwaitRoom() {
				return false
			}
		default:
			return false
		}
	}
}

// beginAbsorb needs the gate, under which a drain can't miss the write.
func (v *Volume) beginAbsorb(w *slots.Write, p slots.Piece, direct bool) slots.Obstacle {
	if v.modeNow() != WriteBack {
		return slots.NeedsDisk
	}
	return v.sets.BeginWrite(w, p, v.back.HasItsShare(), direct)
}

// Discard takes the hint that a range is unused, and never wakes the disk for it. The disk is told
// once it has all earlier writes. Until then the range's cached sets are the first to be evicted.
func (v *Volume) Discard(offset, length int64) error {
	if !v.sets.InRange(offset, length) {
		return ErrBadRequest
	}
	v.counters.discards.Add(1)
	v.fetcher.withdraw(offset, length)
	disk, sets, size := v.disk.Connection(), v.c.table.Map, v.sets.SetSize
	// Dirty data is overwritten like any other, so older bytes can't come back. Write-back sends those zeros as a discard.
	if disk != nil && disk.DiscardZeroes() {
		for p := range v.sets.DirtyParts((offset+slots.BlockSize-1)&^(slots.BlockSize-1), (offset+length)&^(slots.BlockSize-1)) {
			v.absorb(p, slots.Zeroes[:p.Length()])
		}
	}
	v.zeroLost(offset, offset+length)
	for set, end := (offset+size-1)/size, (offset+length)/size; set < end; set++ {
		if slot, mapped := sets.Lookup(setmap.Key{Volume: v.sets.ID, Set: setmap.Set(set)}); mapped {
			sets.SetClass(slot, setmap.Cold)
		}
	}
	if disk == nil || disk.CanDiscard() {
		v.record.Trims.Add(offset, offset+length)
		v.Nudge()
	}
	return nil
}
