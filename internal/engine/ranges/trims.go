package ranges

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Trims are the whole blocks that were discarded and not written since, until the disk is told.
//
// The journal has them only from an orderly stop to the next start, when nothing can be written. So no
// stored trim is ever older than a write, and no write waits for a commit to cancel one. A crash loses
// them, which costs room on the disk and no data.
type Trims struct {
	any atomic.Bool // spares writes the lock

	mu    sync.Mutex
	fresh Set
	due   Set // those from before the latest instant
}

func (t *Trims) change(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
	t.any.Store(!t.fresh.Empty() || !t.due.Empty())
}

// Waiting takes no lock.
func (t *Trims) Waiting() bool { return t.any.Load() }

// Add takes the whole blocks of a range.
func (t *Trims) Add(start, end int64) {
	blocks := Range{Start: (start + setmap.BlockSize - 1) &^ (setmap.BlockSize - 1), End: end &^ (setmap.BlockSize - 1)}
	t.change(func() { t.fresh.Add(blocks) })
}

// Cancel must come before a write begins its activity. Then a discard either leaves the blocks
// out, or has begun, and is over before the write can reach the disk.
func (t *Trims) Cancel(offset, length int64) {
	if !t.Waiting() {
		return
	}
	blocks := Range{Start: offset &^ (setmap.BlockSize - 1), End: (offset + length + setmap.BlockSize - 1) &^ (setmap.BlockSize - 1)}
	t.change(func() {
		t.fresh.Remove(blocks)
		t.due.Remove(blocks)
	})
}

// MakeDue makes the trims so far part of an instant. The caller holds writes and write-back off.
// If the instant fails to reach the disk, they are part of the next one.
func (t *Trims) MakeDue() {
	t.change(func() {
		if len(t.due.All()) < len(t.fresh.All()) {
			t.due, t.fresh = t.fresh, t.due
		}
		for _, r := range t.fresh.All() {
			t.due.Add(r)
		}
		t.fresh.Clear()
	})
}

// FirstDue returns the lowest trim that may be sent.
func (t *Trims) FirstDue() (first Range, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.due.Empty() {
		return first, false
	}
	return t.due.All()[0], true
}

// CutDue takes a range out of the trims that may be sent, and returns the parts that were among them.
func (t *Trims) CutDue(r Range) (parts []Range) {
	t.change(func() { parts = t.due.Cut(r) })
	return parts
}

// Drop is for a disk that takes none, or that someone else may have written to.
func (t *Trims) Drop() {
	t.change(func() { t.fresh, t.due = Set{}, Set{} })
}

// Longest returns all trims, the longest first.
func (t *Trims) Longest() []Range {
	t.mu.Lock()
	defer t.mu.Unlock()
	var all Set
	for _, r := range t.due.All() {
		all.Add(r)
	}
	for _, r := range t.fresh.All() {
		all.Add(r)
	}
	return all.Longest()
}

// Overlaps reports whether any part of a range waits to be trimmed.
func (t *Trims) Overlaps(r Range) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.fresh.Overlaps(r) || t.due.Overlaps(r)
}
