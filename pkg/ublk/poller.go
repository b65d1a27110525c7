package ublk

import "time"

const (
	// A poll lasts at most pollFactor times as long as it took to send the answer. That ties its cost
	// to the speed of the machine, and keeps it near the cost of the wake-up that it spares.
	pollFactor  = 8
	longestPoll = 500 * time.Microsecond
	// mostSkipped is how seldom a queue polls whose polls all fail.
	mostSkipped = 255
)

// poller decides whether a queue watches its ring for a moment before it sleeps. A client that sends
// each request as soon as the last is answered would otherwise wait for a wake-up every time.
// Polls fail for a slower client, or one that needs the thread's CPU, and then become rare.
type poller struct {
	lone            int // requests in a row that had the queue to themselves, up to habit
	backOff, toSkip int
}

// see notes a request as it arrives. Requests that overlap share their wake-ups, and need no polling.
func (p *poller) see(alone bool) {
	if p.lone = min(p.lone+1, habit); !alone {
		p.lone = 0
	}
}

// due reports whether to poll before this wait.
func (p *poller) due() bool {
	if p.lone < habit {
		return false
	}
	if p.toSkip > 0 {
		p.toSkip--
		return false
	}
	return true
}

// polled notes whether a poll found work.
func (p *poller) polled(found bool) {
	if found {
		p.backOff /= 2
		return
	}
	p.toSkip = p.backOff
	p.backOff = min(2*p.backOff+1, mostSkipped)
}

// poll submits what was pushed, and reports whether the ring soon has work.
func (r *ring) poll() (found bool, err error) {
	const looksPerClock = 256
	began := time.Now()
	if err := r.submit(); err != nil {
		return false, err
	}
	took := time.Since(began)
	for end := took + min(pollFactor*took, longestPoll); time.Since(began) < end; {
		for range looksPerClock {
			if r.hasWork() {
				return true, nil
			}
		}
	}
	return r.hasWork(), nil
}
