package backing

import (
	"bytes"
	"errors"
	"maps"
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

// mostPending bounds the sums of pending sectors, so that the record fits a block of the journal.
// It is enough for 64 KiB of changes; a larger write goes in steps, with a flush between them.
const mostPending = 256

// Write changes the disk through send, which may be called for one part after another.
func (w *Watch) Write(disk watchedDisk, p []byte, offset int64, send func(p []byte, offset int64) error) error {
	if err := w.CheckStamp(disk); err != nil {
		return err
	}
	c := w.begin(Span{offset, int64(len(p))})
	defer w.end(c)
	if !c.watched {
		if err := w.keeper.Save(); err != nil {
			return err
		}
		return send(p, offset)
	}
	defer w.lockImages()()
	for len(p) > 0 {
		areas, err := w.prepare(disk, Span{offset, int64(len(p))})
		if err != nil {
			return err
		}
		n := w.announce(areas, p, offset)
		if n == 0 {
			err = w.resolvePending(disk)
		} else if err = w.keeper.Save(); err == nil {
			err = send(p[:n], offset)
		}
		if err != nil {
			w.dropImages()
			return err
		}
		for _, a := range areas {
			a.written(p[:n], offset)
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

// Discard calls send, unless part of the span is watched: what a disk then reads as is up to the
// disk, so no record could be true of it.
func (w *Watch) Discard(disk watchedDisk, s Span, send func() error) error {
	if err := w.CheckStamp(disk); err != nil {
		return err
	}
	c := w.begin(s)
	defer w.end(c)
	if c.watched {
		return nil
	}
	if err := w.keeper.Save(); err != nil {
		return err
	}
	return send()
}

func (w *Watch) begin(s Span) *change {
	w.mu.Lock()
	defer w.mu.Unlock()
	c := &change{s, len(w.overlapping(s)) > 0}
	w.changes[c], w.sealed = true, false
	w.begun++
	if w.stamp != (journal.Stamp{}) {
		w.stamp = journal.Stamp{}
		w.keeper.Stamped(w.stamp)
	}
	if w.recorded != w.stamp {
		w.recorded = w.stamp
		w.keeper.Changed()
	}
	return c
}

func (w *Watch) end(c *change) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.changes, c)
}

// prepare returns the areas that a write touches, each with its image unless it can't be read.
func (w *Watch) prepare(disk watchedDisk, s Span) ([]*area, error) {
	w.mu.Lock()
	areas := w.overlapping(s)
	w.mu.Unlock()
	if slices.ContainsFunc(areas, (*area).unmeasured) {
		if err := w.resolvePending(disk); err != nil {
			return nil, err
		}
	}
	for _, a := range areas {
		if a.known && !a.stale && a.image == nil {
			var err error
			// A bad sector must not stop the write, which may be what mends it.
			if a.image, err = a.load(disk, w.pending); errors.Is(err, ErrChanged) {
				return nil, err
			}
		}
	}
	return areas, nil
}

// announce puts on record as much of a write as there is room for, and returns its length.
func (w *Watch) announce(areas []*area, p []byte, offset int64) (n int) {
	pending, count := journal.Pending{}, 0
	maps.Copy(pending, w.pending)
	for _, sums := range pending {
		count += len(sums)
	}
	before := count
	for ; n < len(p); n += sectorSize {
		at := offset + int64(n)
		if (n == 0 || at%blockSize == 0) && count+2*blockSize/sectorSize > mostPending {
			break
		}
		i := slices.IndexFunc(areas, func(a *area) bool { return a.image != nil && a.has(at) })
		if i < 0 || bytes.Equal(areas[i].sector(areas[i].image, at), p[n:n+sectorSize]) {
			continue
		}
		for _, sum := range [...]journal.SectorSum{sumOf(areas[i].sector(areas[i].image, at)), sumOf(p[n : n+sectorSize])} {
			if !slices.Contains(pending[at], sum) {
				pending[at] = append(slices.Clip(pending[at]), sum)
				count++
			}
		}
	}
	if count == before {
		return n
	}
	sums := map[*area]uint32{}
	for _, a := range areas {
		if a.image != nil {
			sums[a] = a.checksum(a.image, pending)
		}
	}
	w.publish(sums, nil, pending)
	return n
}

// written brings an area up to date with a write that the disk has taken.
func (a *area) written(p []byte, offset int64) {
	switch from := max(offset, a.Offset); {
	case !a.overlaps(Span{offset, int64(len(p))}):
	case a.image == nil:
		a.stale = true
	default:
		copy(a.image[from-a.Offset:], p[from-offset:])
	}
}

// publish changes the record in one step. It needs imageLock.
func (w *Watch) publish(sums map[*area]uint32, unreadable []*area, pending journal.Pending) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for a, sum := range sums {
		a.sum, a.known, a.unreadable = sum, true, false
	}
	for _, a := range unreadable {
		a.known, a.unreadable = false, true
	}
	w.pending = pending
	w.keeper.Changed()
}
