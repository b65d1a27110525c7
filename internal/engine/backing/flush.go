package backing

import (
	"errors"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

// Flush flushes the disk, after which the record accepts only what the disk now holds.
func (w *Watch) Flush(disk watchedDisk) error {
	w.mu.Lock()
	begun, quiet, nonePending := w.begun, len(w.changes) == 0, len(w.pending) == 0
	w.mu.Unlock()
	var err error
	if nonePending {
		err = disk.Flush()
	} else {
		unlock := w.lockImages()
		err = w.resolvePending(disk)
		unlock()
	}
	if err == nil && quiet {
		return w.noteStamp(disk.Stamp(), begun, false)
	}
	return err
}

// Seal is Flush for a disk that is likely to be left alone. It measures the areas that lack a
// checksum, and puts the stamp on record, which costs the next write a commit.
func (w *Watch) Seal(disk watchedDisk) error {
	defer w.lockImages()()
	w.mu.Lock()
	begun, quiet := w.begun, len(w.changes) == 0
	w.mu.Unlock()
	err := w.resolvePending(disk)
	w.dropImages()
	if err == nil && quiet {
		return w.noteStamp(disk.Stamp(), begun, true)
	}
	return err
}

// noteStamp does nothing if a change has begun since the count was taken.
func (w *Watch) noteStamp(stamp journal.Stamp, begun uint64, seal bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.begun != begun {
		return nil
	}
	if w.compareStamp(stamp) == identity.Differs {
		return ErrChanged
	}
	w.stamp = stamp
	w.keeper.Stamped(stamp)
	if seal {
		w.recorded, w.sealed = stamp, true
		w.keeper.Changed()
	}
	return nil
}

// resolvePending flushes the disk, and leaves nothing pending. It needs imageLock.
func (w *Watch) resolvePending(disk watchedDisk) error {
	due := w.due()
	if err := disk.Flush(); err != nil {
		w.dropImages() // the disk may have lost what they show
		return err
	}
	sums := map[*area]uint32{}
	var unreadable []*area
	for _, a := range due {
		image, err := a.image, error(nil)
		switch {
		case a.stale || !a.known:
			image, err = a.read(disk)
		case image == nil:
			image, err = a.load(disk, w.pending)
		}
		switch {
		case errors.Is(err, ErrChanged):
			return err
		case err != nil:
			unreadable = append(unreadable, a)
		default:
			sums[a] = a.checksum(image, nil)
		}
	}
	// A disk that has just gone fails every read, which is no reason to give up the record.
	if len(unreadable) > 0 {
		if err := disk.Flush(); err != nil {
			return err
		}
	}
	for _, a := range due {
		a.stale = false
	}
	if len(due) > 0 || len(w.pending) > 0 {
		w.publish(sums, unreadable, nil)
	}
	return nil
}

// due lists the areas whose checksums a flush changes. It leaves out those under a write that began
// before they were watched, and so does not wait for imageLock.
func (w *Watch) due() (due []*area) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, a := range w.areas {
		wanted := a.stale || a.unmeasured()
		for offset := range w.pending {
			wanted = wanted || a.known && a.has(offset)
		}
		for c := range w.changes {
			wanted = wanted && (c.watched || a.known || !c.overlaps(a.Span))
		}
		if wanted {
			due = append(due, a)
		}
	}
	return due
}
