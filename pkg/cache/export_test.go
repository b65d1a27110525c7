package cache

import (
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// WatchOnly has volumes watch no more than so many bytes at their start, until undo.
func WatchOnly(length int64) (undo func()) {
	persist.WatchedSpans = func(journal.Volume) []backing.Span { return []backing.Span{{Length: length}} }
	return func() { persist.WatchedSpans = backing.Spans }
}

// Halt ends the background work and writes nothing, as the process's death does.
func (c *Cache) Halt() { c.halt() }

const StripeCount = slots.StripeCount

// GateIsHeld tells a test when not to sleep: a fake clock stands still while anyone waits for a mutex.
func (v *Volume) GateIsHeld() bool {
	if !v.back.Gate.TryLock() {
		return true
	}
	v.back.Gate.Unlock()
	return false
}
