package placement

import "time"

// Score is a method's mean response time over all requests, as the paper reckons it: a request to
// an extent on the SSD takes no time, nor does moving an extent.
type Score struct {
	Method Method `json:"placement"`
	// SameEpoch places the extents by the very epoch that is scored, as if the load never changed.
	SameEpoch float64 `json:"same_epoch_ms"`
	// NextEpoch places them by the epoch before, as a running system must. The first is not scored.
	NextEpoch float64 `json:"next_epoch_ms"`
}

// Comparison scores every method on one trace, in one pass.
type Comparison struct {
	tracker  *Tracker
	room     int
	epochEnd time.Duration
	epochs   int
	placed   map[Method][]Extent

	waited             time.Duration // in this epoch, with everything on the disk
	same, next         map[Method]time.Duration
	requests, unscored int64 // in all, and in the first epoch
}

// NewComparison compares the methods for an SSD that holds room extents.
func NewComparison(room int) *Comparison {
	return &Comparison{
		tracker: NewTracker(), room: room, epochEnd: Epoch,
		placed: map[Method][]Extent{}, same: map[Method]time.Duration{}, next: map[Method]time.Duration{},
	}
}

// Add takes the next request, with its time since the trace began and its latency on the disk.
func (c *Comparison) Add(at time.Duration, offset, length int64, write bool, latency time.Duration) {
	if at >= c.epochEnd {
		c.endEpoch()
		c.epochEnd = at.Truncate(Epoch) + Epoch
	}
	c.requests++
	c.waited += latency
	c.tracker.Add(offset, length, write)
	c.tracker.Timed(offset, Disk, at, latency)
}

func (c *Comparison) endEpoch() {
	for _, method := range Methods {
		before, now := c.placed[method], Refill(c.tracker.Rank(method, c.room), c.placed[method], c.room)
		if method == Oracle {
			before = now
		}
		c.same[method] += c.leftOnDisk(now)
		if c.epochs > 0 {
			c.next[method] += c.leftOnDisk(before)
		}
		c.placed[method] = now
	}
	if c.epochs++; c.epochs == 1 {
		c.unscored = c.requests
	}
	c.waited = 0
	c.tracker.EndEpoch()
}

func (c *Comparison) leftOnDisk(placed []Extent) time.Duration {
	left := c.waited
	for _, extent := range placed {
		if index, ok := c.tracker.extents[extent]; ok {
			left -= c.tracker.records[index].waited[Disk]
		}
	}
	return left
}

// Finish returns the scores, and the number of epochs that held a request. With only one, NextEpoch is zero.
func (c *Comparison) Finish() (scores []Score, epochs int) {
	c.endEpoch()
	mean := func(total time.Duration, requests int64) float64 {
		return total.Seconds() * 1000 / float64(max(requests, 1))
	}
	for _, method := range Methods {
		scores = append(scores, Score{method, mean(c.same[method], c.requests), mean(c.next[method], c.requests-c.unscored)})
	}
	return scores, c.epochs
}
