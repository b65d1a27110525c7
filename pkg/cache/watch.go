package cache

import (
	"errors"
	"slices"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/journal"
)

// watchedSpans is replaced by tests, whose disks are so small that all of them would be watched.
var watchedSpans = backing.Spans

// record is a volume's part of the journal, beside its sets.
type record struct {
	watch        *backing.Watch
	stateVersion backlog // counts changes to the record, and those that are stored
	dirtyAge
}

func (v *Volume) state() journal.VolumeState {
	state := journal.VolumeState{ID: v.id, FlushFailed: v.flushFailed(), Watched: v.watch.Record(), Standing: v.whole.record()}
	state.DirtySince, state.DirtyFor = v.recordAge()
	return state
}

// recordKeeper stores what a volume's watch knows.
type recordKeeper struct{ v *Volume }

func (k recordKeeper) Changed()                    { k.v.stateVersion.written.Add(1) }
func (k recordKeeper) Stamped(stamp journal.Stamp) { k.v.c.handover.SetStamp(k.v.id, stamp) }
func (k recordKeeper) Save() error                 { return k.v.saveState() }

func (v *Volume) saveState() error {
	switch {
	case !v.stateVersion.behind():
		return nil
	case !v.c.journalFailed():
		return v.c.commit()
	}
	// If the Store fails too, saving the data matters more than a false alarm at the next start.
	_ = v.c.saveVoidance(v, false)
	return nil
}

// watchedDisk is a disk as its watch sees it.
type watchedDisk struct{ disk *diskUse }

func (w watchedDisk) Read(p []byte, offset int64) error { return w.disk.read(p, offset) }
func (w watchedDisk) Flush() error                      { return w.disk.flushDevice() }
func (w watchedDisk) Stamp() journal.Stamp              { return w.disk.stamp() }

func (conn *connection) stamp() (stamp journal.Stamp) {
	if stamper, ok := conn.Device.(interface{ ChangeStamp() (string, string) }); ok {
		stamp.Scope, stamp.Value = stamper.ChangeStamp()
	}
	return stamp
}

// unlessChanged passes on the outcome of a call to the watch, and lets go of a disk that it found changed.
func (d *diskUse) unlessChanged(err error) error {
	if errors.Is(err, backing.ErrChanged) {
		d.v.lose(d.connection, err)
	}
	return err
}

func (v *Volume) needsSeal() bool { return !v.watch.Sealed() || v.ahead.behind() }

// seal flushes the disk and notes what it looks like.
func (v *Volume) seal(disk *diskUse) error {
	if !v.needsSeal() && !v.watch.Unmeasured() {
		return nil
	}
	return v.sealNow(disk)
}

func (v *Volume) sealNow(disk *diskUse) error {
	err := disk.unlessChanged(v.watch.Seal(watchedDisk{disk}))
	if err == nil && v.c.journalFailed() {
		return v.saveState()
	}
	if notify := disk.onSealed; err == nil && notify != nil {
		notify()
	}
	return err
}

// sealIfUp leaves a sleeping disk alone.
func (v *Volume) sealIfUp() {
	if disk := v.borrowDisk(); disk != nil {
		defer disk.release()
		_ = v.seal(disk) // a failed flush has been dealt with, and the sets stay open
	}
}

// SetLandmarks replaces the offsets that Attach was given, as when the partitions have changed.
func (v *Volume) SetLandmarks(landmarks []int64) error {
	c := v.c
	c.adminMu.take()
	defer c.adminMu.give()
	entry := *v.entry.Load()
	if landmarks = landmarks[:min(len(landmarks), backing.MostLandmarks)]; slices.Equal(landmarks, entry.Landmarks) {
		return nil
	}
	// The record goes by offsets alone, so it must not be read with other landmarks than it was written with.
	c.commitLock.take()
	defer c.commitLock.give()
	entry.Landmarks = slices.Clone(landmarks)
	v.entry.Store(&entry)
	v.watch.Follow(watchedSpans(entry))
	v.work.Raise()
	return c.writeVolumesLocked(c.Volumes())
}

// learn comes before a write, and has those of its blocks watched that look like a superblock.
func (v *Volume) learn(offset, length int64) {
	span, learned := backing.Span{Offset: offset, Length: length}, false
	for block, ok := v.watch.Wants(span); ok; block, ok = v.watch.Wants(span) {
		learned = v.learnBlock(block) || learned
	}
	if learned {
		_ = v.saveState() // a failed commit ends write-back mode, which the write finds
		v.work.Raise()
	}
}

// learnBlock takes the disk's bytes from the cache if it can, as the disk may be asleep.
func (v *Volume) learnBlock(offset int64) (fresh bool) {
	p := v.pieceAt(offset, min(blockSize, v.size-offset))
	if v.watch.Covers(backing.Span{Offset: offset, Length: p.length()}) {
		v.watch.Learn(offset, nil)
		return false
	}
	var onDisk []byte
	if w, err := v.beginExclusive(p, false); err == nil {
		defer v.endExclusive(w, nil)
		s := v.c.lock(p.key)
		clean := w.mapped && !w.dirty && v.c.sets.Valid(w.slot).All(w.span) && !v.c.degraded.Load() && !v.ahead.behind()
		s.mu.Unlock()
		if buf := journal.Buffer(int(p.length())); clean && v.readTrusted(p.key, w.slot, buf, p.start) == nil {
			onDisk = buf
		}
	}
	v.watch.Learn(offset, onDisk)
	return true
}
