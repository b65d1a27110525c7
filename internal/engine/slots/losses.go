package slots

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
)

// mostLosses bounds the places that are remembered. They are only for people.
const mostLosses = 256

// Losses are a volume's dirty blocks that the SSD fails to give.
type Losses struct {
	// Attempts counts the reads of them.
	Attempts atomic.Int64

	mu     sync.Mutex
	places map[int64]bool // by offset in the volume
}

// Places returns the offsets of those that are remembered, in order.
func (l *Losses) Places() []int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(maps.Keys(l.places))
}

func (l *Losses) add(offset int64) (isNew bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.places == nil {
		l.places = map[int64]bool{}
	}
	if isNew = !l.places[offset]; len(l.places) < mostLosses {
		l.places[offset] = true
	}
	return isNew
}

func (l *Losses) remove(offset int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.places, offset)
}

// ReportUnreadable counts and logs dirty data that the SSD fails to give.
func (v *Volume) ReportUnreadable(p Piece, cause error) error {
	v.Losses.Attempts.Add(1)
	if v.Losses.add(v.DiskOffset(p.Part(p.Rounded()))) {
		if errors.Is(cause, ErrGarbled) {
			v.t.Sums.BadDirty.Add(1)
		}
		v.log.Error("a dirty block cannot be read from the cache device; 'ssdcached check' lists them all", "offset", v.DiskOffset(p), "length", p.Length(), "error", cause)
	}
	return fmt.Errorf("%w: %d bytes at offset %d: %w", ErrUnreadable, p.Length(), v.DiskOffset(p), cause)
}

// ReviewLosses strikes out the places that have been written anew, or are no longer dirty.
func (v *Volume) ReviewLosses() {
	for _, offset := range v.Losses.Places() {
		lost := false
		for p := range v.DirtyParts(offset, min(offset+BlockSize, v.Size())) {
			v.Examine(p, func(_ Piece, dirty bool, _ error) { lost = lost || dirty })
		}
		if !lost {
			v.Losses.remove(offset)
		}
	}
}
