package ublk

import (
	"runtime"
	"time"
)

const (
	// habit is how many requests in a row make a pattern.
	habit = 8
	// After 10 ms without a pause the runtime takes the thread's processor in mid-flush, and then polls for more to take.
	yieldInterval = 8 * time.Millisecond
)

// flusher lets a queue's thread do the flushes of a lone writer, such as a database's log. Such a
// writer waits for every step, and nobody else is there to be held up.
type flusher struct {
	handler QuickFlusher // or nil

	last        Op
	lone        int // writes and flushes in a row that had the queue to themselves, up to habit
	alternating int // those of them that took turns
	prepared    bool
	yielded     time.Time
}

// see notes a request as it arrives.
func (f *flusher) see(op Op, alone bool) {
	f.lone, f.alternating, f.prepared = min(f.lone+1, habit), min(f.alternating+1, habit), false
	if !alone || op != OpWrite && op != OpFlush {
		f.lone, f.alternating = 0, 0
	} else if op == f.last {
		f.alternating = 0
	}
	f.last = op
}

// expectsFlush reports whether the last request was a write by one who flushes each.
func (f *flusher) expectsFlush() bool {
	return f.alternating == habit && f.last == OpWrite && !f.prepared && f.handler != nil
}

func (f *flusher) prepare() {
	if time.Since(f.yielded) > yieldInterval {
		runtime.Gosched()
		f.yielded = time.Now()
	}
	f.handler.PrepareFlush()
	f.prepared = true
}

// try reports whether the flush that has just arrived is done.
func (f *flusher) try() bool {
	if f.handler == nil {
		return false
	}
	if f.lone == habit {
		f.prepare()
	}
	return f.handler.TryFlush()
}
