package slots

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// EraseUnused clears every byte that no volume holds now, as nothing records which slots a volume once had.
// It goes on past a bad spot, and returns the first error. volume returns nil for an id that is no longer in use.
func (t *Table) EraseUnused(ctx context.Context, volume func(setmap.VolumeID) *Volume, progress func(done, total int64)) (failure error) {
	buf := BorrowChunk()
	defer buf.Return()
	size := t.Map.SetSize()
	for slot := range setmap.Slot(len(t.controls)) {
		for start := int64(0); start < size; {
			if t.SSD.Degraded() { // it may no longer be our device
				return ErrCacheFailed
			} else if err := ctx.Err(); err != nil {
				return err
			}
			chunk := Extent{start, min(size, start+ChunkSize)}
			unused, release := t.reserveUnused(slot, chunk, volume)
			if release == nil {
				_ = await.Pause(ctx, time.Millisecond) // the next round returns the error
				continue
			}
			failure = cmp.Or(failure, t.zero(slot, unused, buf[:]), t.blankSums(slot, unused))
			release()
			start = chunk.End
		}
		if progress != nil {
			progress(int64(slot+1)*size, int64(len(t.controls))*size)
		}
	}
	return failure
}

// reserveUnused returns the parts of a chunk that hold no volume's data, and keeps writes and fills
// from them until release. That is nil if the slot is busy.
func (t *Table) reserveUnused(slot setmap.Slot, chunk Extent, volume func(setmap.VolumeID) *Volume) (unused []Extent, release func()) {
	s, key := t.lockOwner(slot)
	if s == nil {
		// A slot enters the pool only once the journal has it as free.
		if !t.Map.Withhold(slot) {
			return nil, nil
		}
		return []Extent{chunk}, func() {
			t.Map.EndWithholding()
			t.Room.Fire()
		}
	}
	defer s.Unlock()
	v := volume(key.Volume)
	if v == nil || t.controls[slot].has(leaving) {
		return nil, nil
	}
	// A block that the disk's end cuts short counts as valid, although its rest may never have been written.
	onDisk := v.onDisk(key.Set)
	unused = gather(chunk, func(block int) sectorMask { return ^(t.held(s, slot, block) & sectorsOf(onDisk, block)) })
	if len(unused) == 0 {
		return nil, func() {}
	}
	// A reader may still be copying a block that has since been dropped.
	if t.inUse(s, slot) || s.find(key, (*activity).isWrite) != nil {
		return nil, nil
	}
	a := &activity{key: key, kind: landing, mask: setmap.NewBitmap(t.wholeSet().End)}
	for _, e := range unused {
		a.mask.Add(e.blocks())
	}
	s.cancelFills(key, a.mask)
	s.begin(a)
	t.hold(s, slot)
	return unused, func() {
		defer t.lock(key).Unlock()
		t.release(s, slot)
		s.end(a)
	}
}

// zero clears those of some reserved extents, all of one chunk, that are not zero or can't be read.
func (t *Table) zero(slot setmap.Slot, extents []Extent, buf []byte) error {
	if len(extents) == 0 {
		return nil
	}
	span := Extent{extents[0].Start, extents[len(extents)-1].End}.Rounded()
	sparse, ok := t.SSD.Raw.(interface {
		Hole(offset, length int64) bool
	})
	if ok && sparse.Hole(t.SSD.offset(slot, span), span.Length()) {
		return nil
	}
	if t.SSD.tryRead(slot, span, buf[:span.Length()]) == nil {
		extents = slices.DeleteFunc(slices.Clone(extents), func(e Extent) bool { return bytes.Equal(e.Of(buf, span.Start), Zeroes[:e.Length()]) })
	}
	// The journal may still list blocks that the slot's owner has dropped.
	if _, mapped := t.Map.Owner(slot); mapped && len(extents) > 0 {
		if err := t.journal.Commit(); err != nil {
			return err
		}
	}
	for _, e := range extents {
		if err := t.SSD.write(slot, e, Zeroes[:e.Length()]); err != nil {
			return fmt.Errorf("writing the cache device: %w", err)
		}
	}
	return nil
}
