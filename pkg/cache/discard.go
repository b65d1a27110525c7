package cache

import (
	"cmp"
	"context"
	"errors"
	"sort"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/ranges"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	// Zeroing this much at once goes straight to a disk that is up, as it would only push the working set out.
	bulkZeroes = 8 << 20
	// setsPerDiscard bounds the sets that wait for one discard of the disk.
	setsPerDiscard = 256
)

var zeroes = journal.Buffer(chunkSize)

// WriteZeroes is Write with zeros.
func (v *Volume) WriteZeroes(offset, length int64, flags Flags) error {
	direct := false
	if length >= bulkZeroes {
		if disk := v.borrowDisk(); disk != nil {
			defer disk.release()
			direct = true
		}
	}
	return v.write(offset, length, flags, func(_ int64, p piece) (bool, error) {
		if !direct && v.absorb(p, zeroes[:p.length()]) {
			return true, nil
		}
		return false, v.bypass(p, nil, func(disk *diskUse) error { return disk.zero(v.diskOffset(p), p.length()) })
	})
}

// Discard takes the hint that a range is unused, and never wakes the disk for it. The disk is told
// once it has all earlier writes. Until then its cached sets are cold, and keep their bytes unless zeroDirty applies.
func (v *Volume) Discard(offset, length int64) error {
	if !v.inRange(offset, length) {
		return ErrBadRequest
	}
	v.counters.discards.Add(1)
	conn := v.connection.Load()
	if conn != nil && (&diskUse{v, conn}).discardZeroes() {
		v.zeroDirty(offset, length)
	}
	for set, end := (offset+v.setSize-1)/v.setSize, (offset+length)/v.setSize; set < end; set++ {
		if slot, mapped := v.c.sets.Lookup(setmap.Key{Volume: v.id, Set: setmap.Set(set)}); mapped {
			v.c.sets.SetClass(slot, setmap.Cold)
		}
	}
	if conn == nil || (&diskUse{v, conn}).canDiscard() {
		v.addTrim(offset, offset+length)
		v.work.Raise()
	}
	return nil
}

// SendTrims wakes the disk, if need be, for the trims that wait. The volume must be drained.
func (v *Volume) SendTrims(ctx context.Context) error {
	if !v.trimsWaiting() {
		return nil
	}
	return v.withDisk(reasonDrain, 0, 0, func(disk *diskUse) error { return cmp.Or(v.trimIfClean(ctx, disk), v.seal(disk)) })
}

// trimIfUp is trimIfClean, but leaves a sleeping disk alone.
func (v *Volume) trimIfUp(ctx context.Context) error {
	if !v.trimsWaiting() || v.group().any((*Volume).isDirty) {
		return nil
	}
	disk := v.borrowDisk()
	if disk == nil {
		return nil
	}
	defer disk.release()
	return v.trimIfClean(ctx, disk)
}

// trimIfClean applies the trims if nothing of the group is dirty, as its disks are then at an instant already.
func (v *Volume) trimIfClean(ctx context.Context, disk *diskUse) error {
	if !v.trimsWaiting() {
		return nil
	}
	if err := v.writeBackLock.takeUnless(ctx); err != nil {
		return err
	}
	defer v.writeBackLock.give()
	v.gate.Lock()
	v.takeTrims()
	v.gate.Unlock()
	if v.group().any((*Volume).isDirty) {
		return nil
	}
	return v.applyTrims(ctx, disk)
}

// applyTrims tells the disk of the trims that takeTrims took. The caller has held writeBackLock since
// then, and the disk durably has what was dirty then. It stops early for the group's writers who wait for
// room, and keeps the rest. A discard that fails is no error, and the next seal flushes those that did not.
func (v *Volume) applyTrims(ctx context.Context, disk *diskUse) error {
	waitsForRoom := func(m *Volume) bool { return m.waitingToFit.Load() > 0 }
	for flushed := false; !v.group().any(waitsForRoom); flushed = true {
		first, ok := v.firstDueTrim()
		if !ok {
			break
		}
		if !disk.canDiscard() || v.c.journalFailed() {
			v.dropTrims()
			break
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		// A power cut must not keep a trim and lose a write that came before it.
		if !flushed && v.bypassed.behind() {
			if err := disk.flush(); err != nil {
				return err
			}
		}
		if err := v.trimHead(disk, first); err != nil {
			if v.dropTrims(); !errors.Is(err, errors.ErrUnsupported) {
				v.c.log.Warn("a discard failed; the waiting ones are dropped, as they are only hints", "volume", v.Info().Name, "offset", first.Start, "error", err)
			}
		}
	}
	return nil
}

// trimHead disposes of the start of a trim: as much as one discard may take, or a block that is watched.
func (v *Volume) trimHead(disk *diskUse, trim ranges.Range) error {
	step := setsPerDiscard * v.setSize
	trim.End = min(trim.End, (trim.Start/step+1)*step)
	unwatched := sort.Search(int(trim.Length()/blockSize), func(block int) bool {
		return v.watch.Covers(backing.Span{Offset: trim.Start, Length: int64(block+1) * blockSize})
	})
	if trim.End = trim.Start + int64(max(unwatched, 1))*blockSize; unwatched == 0 {
		v.cutDueTrims(trim)
		return nil
	}
	return v.discardDue(disk, trim)
}

// discardDue discards what is still due in a range, once nothing else can touch it on the disk.
// The caller holds writeBackLock, so a write that the SSD takes meanwhile stays dirty until afterwards.
func (v *Volume) discardDue(disk *diskUse, r ranges.Range) error {
	var held []*exclusiveWrite
	changed := false
	defer func() {
		for _, w := range held {
			v.endExclusive(w, func(*stripe) {
				if changed {
					v.c.forgetClean(w.slot, w.span)
				}
			})
		}
	}()
	for _, p := range v.pieces(r.Start, r.Length()) {
		v.beginOpening(p.key.Set) // so that one commit opens them all
	}
	for _, p := range v.pieces(r.Start, r.Length()) {
		w, err := v.beginChange(discarding, p, false)
		if err != nil {
			return err
		}
		held = append(held, w)
	}
	for _, part := range v.cutDueTrims(r) {
		err := disk.discard(part.Start, part.Length())
		// Even a failed discard may have changed something.
		if changed = changed || !errors.Is(err, errors.ErrUnsupported); err != nil {
			return err
		}
	}
	return nil
}
