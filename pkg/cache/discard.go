package cache

import (
	"errors"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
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

// Discard takes the hint that a range is unused, and never wakes the disk for it. Cached sets keep
// their bytes and become cold. The other whole sets are discarded on a disk that
// is up and supports it.
func (v *Volume) Discard(offset, length int64) error {
	if !v.inRange(offset, length) {
		return ErrBadRequest
	}
	v.counters.discards.Add(1)
	disk := v.borrowDisk()
	if disk != nil {
		defer disk.release()
	}
	var run []*exclusiveWrite
	for set, end := (offset+v.setSize-1)/v.setSize, (offset+length)/v.setSize; set < end; set++ {
		key := setmap.Key{Volume: v.id, Set: setmap.Set(set)}
		if slot, mapped := v.c.sets.Lookup(key); mapped {
			v.c.sets.SetClass(slot, setmap.Cold)
		}
		var w *exclusiveWrite
		if disk != nil && disk.canDiscard() && !v.c.journalFailed() && !v.watch.Covers(backing.Span{Offset: set * v.setSize, Length: v.setSize}) {
			w = v.reserveUnmapped(key)
		}
		if w != nil {
			run = append(run, w)
		}
		if len(run) > 0 && (w == nil || len(run) == setsPerDiscard || set == end-1) {
			v.discardRun(disk, run)
			run = run[:0]
		}
	}
	return nil
}

func (v *Volume) reserveUnmapped(key setmap.Key) *exclusiveWrite {
	w := &exclusiveWrite{activity: activity{key: key, kind: exclusive, span: v.c.wholeSet()}}
	s := v.c.lock(key)
	defer s.mu.Unlock()
	if _, mapped := v.c.sets.Lookup(key); mapped || s.obstacle(&w.activity) != nil {
		return nil
	}
	s.begin(&w.activity)
	return w
}

func (v *Volume) discardRun(disk *diskUse, run []*exclusiveWrite) {
	offset, length := v.setOffset(run[0].key.Set), int64(len(run))*v.setSize
	if err := disk.discard(offset, length); err != nil && !errors.Is(err, errors.ErrUnsupported) {
		v.c.log.Warn("the disk refused a discard, which is only a hint", "volume", v.Info().Name, "offset", offset, "error", err)
	}
	for _, w := range run {
		v.endExclusive(w, nil)
	}
}
