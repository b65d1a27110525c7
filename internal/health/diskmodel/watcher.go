package diskmodel

import (
	"sync"
	"time"
)

const (
	// restAfter is the pause after which a drive may have parked its heads or stopped.
	restAfter = time.Second
	// destageTime is how long a drive may stay busy with writes that it has already acknowledged.
	destageTime = 10 * time.Second
	// platterTime is the least time that shows a read to have come from the platter.
	platterTime = time.Millisecond
	// slowTurns is how far above the band a read counts as slow. Ordinary traffic is not read
	// again, and healthy drives overshoot the band by a turn or two on a few reads in a hundred.
	slowTurns = 6
	// uncalibratedSlack covers the difference between the reference drive and the slowest.
	uncalibratedSlack = 200 * time.Millisecond
)

// Kind is what a request does.
type Kind uint8

// The kinds of request. Discards and zeroing count as writes.
const (
	Read Kind = iota
	Write
	Flush
	// Probe is a scan's read. It may hold the drive up for seconds, and is no part of the counts.
	Probe
)

// ReadCounts is what a Watcher has seen.
type ReadCounts struct {
	Judged uint64 // reads that met a spinning drive with no writes to finish
	Slow   uint64 // those of them that neither seek nor queue explains
	Failed uint64
}

// Watcher counts a disk's slow and failed reads. It must see every request to the disk, so that it
// can tell a weak sector from a spin-up, a queue, or a drive that is emptying its write cache.
// It is safe for concurrent use and does not allocate.
type Watcher struct {
	mu     sync.Mutex
	model  *Model
	slack  time.Duration
	counts ReadCounts

	// The sums of the longest healthy times of all requests that have started, and have ended.
	startedCost, endedCost time.Duration

	lastEnd       time.Time
	spinningSince time.Time // zero while the drive may be at rest
	unbounded     int       // requests in flight whose time the model cannot bound
	ordinary      int       // requests in flight other than probes
	lastOrdinary  time.Time
	writesDoneAt  time.Time // when the drive is surely done with past writes
}

// Ticket stands for a request from its Start to its End.
type Ticket struct {
	kind        Kind
	start       time.Time
	cost        time.Duration
	endedBefore time.Duration
}

// NewWatcher returns a watcher for a disk of the given size that has no model yet.
func NewWatcher(capacity int64) *Watcher {
	return &Watcher{model: Reference(capacity), slack: uncalibratedSlack}
}

// SetModel makes the watcher judge by a measured model.
func (w *Watcher) SetModel(model *Model) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.model, w.slack = model, 0
}

// Resize is for a disk that has grown.
func (w *Watcher) Resize(capacity int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.model = w.model.Resized(capacity)
}

// Start notes that a request goes to the disk.
func (w *Watcher) Start(now time.Time, kind Kind, offset, length int64) Ticket {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.startedCost == w.endedCost && now.Sub(w.lastEnd) > restAfter {
		w.spinningSince = time.Time{}
	}
	ticket := Ticket{kind: kind, start: now, endedBefore: w.endedCost}
	if kind == Read {
		ticket.cost = w.model.Worst(offset, length)
	} else {
		w.unbounded++
	}
	if kind != Probe {
		w.ordinary++
	}
	w.startedCost += ticket.cost
	return ticket
}

// End notes a request's outcome and says whether it was a slow read.
func (w *Watcher) End(now time.Time, ticket Ticket, err error) (slow bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.endedCost += ticket.cost
	if ticket.kind != Probe {
		w.ordinary--
		w.lastOrdinary = now
	}
	switch {
	case ticket.kind == Write:
		w.unbounded--
		w.writesDoneAt = now.Add(destageTime)
	case ticket.kind != Read:
		w.unbounded--
		if w.writesDoneAt.Before(now) {
			w.writesDoneAt = now
		}
	case err != nil:
		w.counts.Failed++
	case w.spinningSince.IsZero():
		// A drive in standby can answer from its cache, so a quick answer proves nothing.
		if now.Sub(ticket.start) >= platterTime {
			w.spinningSince = now
		}
	case w.unbounded == 0 && !ticket.start.Before(w.spinningSince) && !ticket.start.Before(w.writesDoneAt):
		w.counts.Judged++
		if slow = w.unexplained(now, ticket); slow {
			w.counts.Slow++
		}
	}
	if now.After(w.lastEnd) {
		w.lastEnd = now
	}
	return slow
}

// unexplained holds if a read took longer than it and all that overlapped it may take together,
// and the drive finished nothing else meanwhile. The latter excuses those that waited behind it.
func (w *Watcher) unexplained(now time.Time, ticket Ticket) bool {
	margin := slowTurns*w.model.Rotation() + w.slack
	queueCost := w.startedCost - ticket.endedBefore
	return now.Sub(ticket.start) > queueCost+margin && now.Sub(w.lastEnd) > ticket.cost+margin
}

// Rest notes that the drive was told to stop. Call it before the next request starts.
func (w *Watcher) Rest() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.spinningSince = time.Time{}
}

// QuietFor is how long the disk has had nothing to do but probes.
func (w *Watcher) QuietFor(now time.Time) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ordinary > 0 {
		return 0
	}
	return now.Sub(w.lastOrdinary)
}

// Counts returns the totals so far.
func (w *Watcher) Counts() ReadCounts {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts
}
