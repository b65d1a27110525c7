package cache

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/engine/ranges"
	"github.com/ssdcached/ssdcached/internal/journal"
)

// trims are the whole blocks that were discarded and not written since, until the disk is told.
//
// The journal has them only from an orderly stop to the next start, when nothing can be written. So no
// stored trim is ever older than a write, and no write waits for a commit to cancel one. A crash loses
// them, which costs room on the disk and no data.
type trims struct {
	anyTrims atomic.Bool // spares writes the lock

	trimMu   sync.Mutex
	newTrims ranges.Set
	dueTrims ranges.Set // those from before the latest instant
}

func (t *trims) changeTrims(change func()) {
	t.trimMu.Lock()
	defer t.trimMu.Unlock()
	change()
	t.anyTrims.Store(!t.newTrims.Empty() || !t.dueTrims.Empty())
}

func (t *trims) trimsWaiting() bool { return t.anyTrims.Load() }

func (t *trims) addTrim(start, end int64) {
	blocks := ranges.Range{Start: (start + blockSize - 1) &^ (blockSize - 1), End: end &^ (blockSize - 1)}
	t.changeTrims(func() { t.newTrims.Add(blocks) })
}

// cancelTrims must come before a write begins its activity. Then a discard either leaves the blocks
// out, or has begun, and is over before the write can reach the disk.
func (t *trims) cancelTrims(offset, length int64) {
	if !t.trimsWaiting() {
		return
	}
	blocks := ranges.Range{Start: offset &^ (blockSize - 1), End: (offset + length + blockSize - 1) &^ (blockSize - 1)}
	t.changeTrims(func() {
		t.newTrims.Remove(blocks)
		t.dueTrims.Remove(blocks)
	})
}

// takeTrims makes the trims so far part of an instant. The caller holds the gate and writeBackLock.
// If the instant fails to reach the disk, they are part of the next one.
func (t *trims) takeTrims() {
	t.changeTrims(func() {
		if len(t.dueTrims.All()) < len(t.newTrims.All()) {
			t.dueTrims, t.newTrims = t.newTrims, t.dueTrims
		}
		for _, r := range t.newTrims.All() {
			t.dueTrims.Add(r)
		}
		t.newTrims.Clear()
	})
}

func (t *trims) firstDueTrim() (first ranges.Range, ok bool) {
	t.trimMu.Lock()
	defer t.trimMu.Unlock()
	if t.dueTrims.Empty() {
		return first, false
	}
	return t.dueTrims.All()[0], true
}

func (t *trims) cutDueTrims(r ranges.Range) (parts []ranges.Range) {
	t.changeTrims(func() { parts = t.dueTrims.Cut(r) })
	return parts
}

// dropTrims is for a disk that takes none, or that someone else may have written to.
func (t *trims) dropTrims() {
	t.changeTrims(func() { t.newTrims, t.dueTrims = ranges.Set{}, ranges.Set{} })
}

// longestTrims returns all trims, the longest first.
func (t *trims) longestTrims() (list []journal.Trim) {
	t.trimMu.Lock()
	defer t.trimMu.Unlock()
	var all ranges.Set
	for _, r := range t.dueTrims.All() {
		all.Add(r)
	}
	for _, r := range t.newTrims.All() {
		all.Add(r)
	}
	for _, r := range all.Longest() {
		list = append(list, journal.Trim(r))
	}
	return list
}

func (t *trims) isTrimmed(r ranges.Range) bool {
	t.trimMu.Lock()
	defer t.trimMu.Unlock()
	return t.newTrims.Overlaps(r) || t.dueTrims.Overlaps(r)
}
