package trace

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// stage is the step in a request's life that a blktrace event reports. A request has events of several
// stages and must count once, so of the stages that a capture holds, only the first in this list counts.
type stage uint8

const (
	whole     stage = iota // no event, but a request
	queued                 // Q: what the filesystem asked for, which is what a cache would see
	issued                 // D
	completed              // C
	inserted               // I
	allocated              // G
	requeued               // R: the next D is a repeat
	stageCount
)

const stageLetters = " QDCIGR"

var stageNames = [stageCount]string{issued: "issued", completed: "completed", inserted: "inserted", allocated: "allocated"}

type stageCounts [stageCount]int64

// chosen returns the stage whose events count as a disk's requests.
func (s *stageCounts) chosen() stage {
	for candidate := queued; candidate < requeued; candidate++ {
		if s[candidate] > 0 {
			return candidate
		}
	}
	return whole
}

// addExtent takes an event whose place is still text, in sectors.
func (c *collector) addExtent(r record, does action, sector, sectors []byte) error {
	length, err := parseBytes(sectors, '.', SectorSize)
	if err != nil {
		return fmt.Errorf("the size %s %w", quote(sectors), err)
	}
	if length == 0 || does.noData { // its sector may be 2^64-1
		return c.addEvent(r, does, 0, 0)
	}
	first, err := parseBytes(sector, '.', 1)
	if err != nil {
		return fmt.Errorf("the sector %s %w", quote(sector), err)
	}
	return c.addEvent(r, does, uint64(first), length)
}

// addEvent takes an event from blktrace, blkparse or ftrace.
func (c *collector) addEvent(r record, does action, sector uint64, length int64) error {
	// blktrace shows a zeroing as a write, and only a zeroing can be that long.
	if does.noData || length == 0 || length > MaxLength {
		if c.empty[r.disk] == nil {
			c.empty[r.disk] = new(stageCounts)
		}
		c.empty[r.disk][r.stage]++
		return nil
	}
	// I and G events matter only in a capture that has no Q, D or C events.
	if (r.stage == inserted || r.stage == allocated) && int(r.disk) < len(c.stages) {
		if best := c.stages[r.disk].chosen(); best != whole && best < r.stage {
			return nil
		}
	}
	r.op, r.meta = does.op, does.meta
	return c.add(r, int64(min(sector, MaxSize))*SectorSize, length)
}

// countEmptyEvents counts each request without data once, by the stage that counts the disk's others.
func (c *collector) countEmptyEvents() {
	for disk, empty := range c.empty {
		counted := empty.chosen()
		if int(disk) < len(c.stages) && c.stages[disk].chosen() != whole {
			counted = c.stages[disk].chosen()
		}
		if c.wanted(disk) {
			c.info.Skipped += empty[counted]
		}
	}
}

func (c *collector) countStage(r record) {
	for int(r.disk) >= len(c.stages) {
		c.stages = append(c.stages, stageCounts{})
	}
	c.stages[r.disk][r.stage]++
}

// A request waits for its completion no longer than this, and behind no more others.
const (
	maxFlightTime = int64(2 * time.Minute)
	maxInFlight   = 1 << 16
)

type requestKey struct {
	offset int64
	length uint32
	disk   uint16
	op     Op
}

// inFlight is a request whose completion event may still come.
type inFlight struct {
	record
	issuedAt         int64
	issued, requeued bool
}

// joiner turns events in time order into requests, with the time from issue to completion as their service time.
// A request that was merged or split completes under another extent, and so has none.
type joiner struct {
	into    *collector
	waiting []*inFlight // oldest first
	open    map[requestKey]*inFlight
}

// joinEvents replaces the spool's events by requests. Sorting comes first, as each CPU has its own file.
func (c *collector) joinEvents() (err error) {
	events := c.spool
	defer func() { err = errors.Join(err, events.close()) }()
	c.spool = &spool{runLength: events.runLength}
	c.added, c.first, c.last = 0, math.MaxInt64, math.MinInt64
	if err := events.finish(); err != nil {
		return err
	}
	j := joiner{into: c, open: map[requestKey]*inFlight{}}
	for _, counts := range c.stages {
		if best := counts.chosen(); best > queued {
			c.note("The capture has no Q (queued) events, so its %c (%s) events count as the requests.", stageLetters[best], stageNames[best])
		} else if counts[completed] > 2*counts[queued] {
			c.note("The capture has far more C than Q events. Only Q events count, so look for the files of other CPUs.")
		}
	}
	for event, err := range events.sorted() {
		if err == nil {
			j.follow(event)
			err = j.emit(event.time - maxFlightTime)
		}
		if err != nil {
			return err
		}
	}
	return j.emit(math.MaxInt64)
}

func (j *joiner) follow(event record) {
	at := requestKey{event.offset, event.length, event.disk, event.op}
	known := j.open[at]
	if repeat := event.stage == issued && known != nil && known.requeued; event.stage == j.into.stages[event.disk].chosen() && !repeat {
		known = &inFlight{record: event}
		j.open[at] = known
		j.waiting = append(j.waiting, known)
	}
	switch {
	case known == nil:
	case event.stage == issued:
		known.issuedAt, known.issued, known.requeued = event.time, true, false
	case event.stage == requeued:
		known.requeued = true
	case event.stage == completed:
		if known.issued {
			known.service = event.time - known.issuedAt
		}
		delete(j.open, at)
	}
}

// emit stops waiting for the requests from before the given time, and for any beyond maxInFlight, and collects them.
func (j *joiner) emit(before int64) error {
	for len(j.waiting) > 0 && (j.waiting[0].time < before || len(j.waiting) > maxInFlight) {
		oldest := j.waiting[0]
		j.waiting = j.waiting[1:]
		if at := (requestKey{oldest.offset, oldest.length, oldest.disk, oldest.op}); j.open[at] == oldest {
			delete(j.open, at)
		}
		oldest.stage = whole
		if err := j.into.add(oldest.record, oldest.offset, int64(oldest.length)); err != nil {
			return err
		}
	}
	return nil
}
