package backing

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
)

// ErrChanged means that a watched area or the stamp was found changed while the disk was ours.
var ErrChanged = errors.New("something else has written to the disk")

// Reader is a device that is only compared with the record.
type Reader interface {
	Read(p []byte, offset int64) error
}

// watchedDisk is the disk, while it is up.
type watchedDisk interface {
	Reader
	Flush() error
	Stamp() journal.Stamp
}

// Keeper stores a Watch's record.
type Keeper interface {
	// Changed says that Record has changed. It must not block.
	Changed()
	// Save makes Record durable, if it has changed.
	Save() error
	// Stamped keeps the stamp for a successor in this boot. It comes with every flush, so it must be cheap.
	Stamped(journal.Stamp)
}

// Watch keeps on record what a disk looked like when we last left it. The disk has no room for a
// mark of ours, so this is the only way to notice that someone else has written to it.
//
// The record is true at every instant. Before we change a watched sector, its old and its new
// checksum are made durable, and either is accepted until the disk has been flushed.
type Watch struct {
	Learner
	keeper Keeper

	// imageLock is held across disk I/O, to write or measure a watched area. It guards the areas' images.
	imageLock chan struct{}

	mu       sync.Mutex // nests inside imageLock
	size     int64
	areas    []*area
	learned  []int64
	pending  journal.Pending // changed under both locks
	changes  map[*change]bool
	begun    uint64        // changes so far
	stamp    journal.Stamp // as of the last flush, if nothing was written since
	recorded journal.Stamp // as of the last seal, likewise
	sealed   bool
	struck   bool // see journal.Watched.StruckOut
}

// change is a write or discard under way.
type change struct {
	Span
	watched bool
}

// New watches these spans of a disk of the given size, and those that the record has learned.
func New(size int64, spans []Span, record journal.Watched, keeper Keeper) *Watch {
	w := &Watch{
		keeper: keeper, size: size, imageLock: make(chan struct{}, 1), changes: map[*change]bool{},
		pending: record.Pending, stamp: record.Stamp, recorded: record.Stamp, struck: record.StruckOut,
	}
	for _, offset := range record.Learned {
		if offset >= 0 && offset < size && offset%blockSize == 0 && len(w.learned) < mostLearned {
			w.learned = append(w.learned, offset)
		}
	}
	w.arrange(spans)
	for _, a := range w.areas {
		a.sum, a.known = record.Sums[a.Offset]
	}
	w.restart(false)
	return w
}

// Follow replaces the spans that New was given. New ones are measured at the next flush.
func (w *Watch) Follow(spans []Span) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.arrange(spans)
	w.keeper.Changed()
}

// arrange keeps what is known of the areas that stay.
func (w *Watch) arrange(spans []Span) {
	old := w.areas
	w.areas = nil
	add := func(s Span, learned bool) {
		if slices.ContainsFunc(w.areas, func(a *area) bool { return a.Offset == s.Offset }) {
			return
		}
		a := &area{Span: s}
		if i := slices.IndexFunc(old, func(a *area) bool { return a.Span == s }); i >= 0 {
			a = old[i]
		}
		a.learned, w.areas = learned, append(w.areas, a)
	}
	for _, s := range spans {
		add(s, false)
	}
	for _, offset := range w.learned {
		add(w.blockAt(offset), true)
	}
}

// Record returns what must be stored.
func (w *Watch) Record() journal.Watched {
	w.mu.Lock()
	defer w.mu.Unlock()
	record := journal.Watched{Sums: map[int64]uint32{}, Learned: slices.Clone(w.learned), Pending: maps.Clone(w.pending), Stamp: w.recorded}
	for _, a := range w.areas {
		if a.known {
			record.Sums[a.Offset] = a.sum
		}
	}
	record.StruckOut = w.struck && len(record.Sums) == 0
	return record
}

func (w *Watch) overlapping(s Span) (areas []*area) {
	for _, a := range w.areas {
		if a.overlaps(s) {
			areas = append(areas, a)
		}
	}
	return areas
}

// Covers reports whether any part of a span is watched.
func (w *Watch) Covers(s Span) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.overlapping(s)) > 0
}

// CompareStamp asks the disk nothing.
func (w *Watch) CompareStamp(now journal.Stamp) identity.Sign {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.compareStamp(now)
}

func (w *Watch) compareStamp(now journal.Stamp) identity.Sign {
	if now.Scope != w.stamp.Scope {
		return identity.NoSign
	}
	return identity.Compare(w.stamp.Value, now.Value)
}

// CheckStamp fails with ErrChanged if the stamp has moved since our last flush, with no write of ours.
func (w *Watch) CheckStamp(disk watchedDisk) error {
	w.mu.Lock()
	begun, known := w.begun, w.stamp.Value != ""
	w.mu.Unlock()
	if !known || w.CompareStamp(disk.Stamp()) != identity.Differs {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.begun != begun {
		return nil
	}
	return ErrChanged
}

// Compare reads the watched areas. One that can't be read may hide a change, so it leaves no sign.
// It is an error if none can be read.
func (w *Watch) Compare(disk Reader) (identity.Sign, error) {
	defer w.lockImages()()
	areas, read := w.dropImages(), 0
	var failure error
	for _, a := range areas {
		if !a.known {
			continue
		}
		switch _, err := a.load(disk, w.pending); {
		case errors.Is(err, ErrChanged):
			return identity.Differs, nil
		case err != nil:
			failure = err
		default:
			read++
		}
	}
	switch {
	case read == 0:
		return identity.NoSign, failure
	case failure != nil:
		return identity.NoSign, nil
	}
	return identity.Matches, nil
}

// Accept has the next flush take the disk as it finds it.
func (w *Watch) Accept() {
	defer w.lockImages()()
	for _, a := range w.dropImages() {
		a.stale = true
	}
	w.ForgetStamp()
}

// ForgetStamp is for a stamp that has moved for a known reason.
func (w *Watch) ForgetStamp() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stamp = journal.Stamp{}
}

// Trust notes that the disk is as the last seal left it.
func (w *Watch) Trust() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sealed = true
}

// Sealed reports whether the disk has been left alone since the last Seal or Trust.
func (w *Watch) Sealed() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.sealed
}

// Unmeasured reports whether an area waits for a flush to take its first checksum.
func (w *Watch) Unmeasured() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.ContainsFunc(w.areas, (*area).unmeasured)
}

func (w *Watch) lockImages() (unlock func()) {
	w.imageLock <- struct{}{}
	return func() { <-w.imageLock }
}

func (w *Watch) list() []*area {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.areas)
}

// dropImages needs imageLock, and returns all areas.
func (w *Watch) dropImages() []*area {
	areas := w.list()
	for _, a := range areas {
		a.image = nil
	}
	return areas
}
