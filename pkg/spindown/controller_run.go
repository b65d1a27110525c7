package spindown

import (
	"context"
	"slices"
	"time"
)

const (
	pollInterval  = 5 * time.Second // between readings of the I/O counters
	queryInterval = time.Minute     // between power queries to a sleeping drive
)

// runner is the state of one call to Run. Its methods are called with mu held.
type runner struct {
	*Controller
	prepare   func(context.Context) error
	activity  Activity
	nextQuery time.Time
	retry     time.Duration
	stops     uint64 // that it has had a part in
	ending    bool
}

// Run stops the disk whenever it has been idle for long enough, and watches for wakes from outside. When ctx ends,
// it leaves the disk as it is and returns once all callbacks so far have run. Only one Run may be in progress.
//
// Before each stop it calls prepare, with no Need or Borrow held, to write back and flush. Prepare uses the disk
// without asking. Its context ends if a Need arrives, and that Need does not wait for it. After an error the disk
// stays up, and Run tries again later. For a disk that can't be stopped, Run still calls prepare when it is idle.
// In a Rack, the call may come from the Run of another Controller.
func (c *Controller) Run(ctx context.Context, prepare func(context.Context) error) {
	r := &runner{Controller: c, prepare: prepare, activity: c.drive.Activity()}
	timer := time.NewTimer(pollInterval)
	defer timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.runner = r
	for ctx.Err() == nil {
		asked := len(c.sleepCalls) > 0 // a call that comes during the poll needs a newer one
		if c.stop == nil {
			r.poll()
		}
		now := time.Now()
		if asked {
			c.reviewSleepCalls(now)
		}
		if c.unprepared = c.unprepared && c.partly; c.unprepared && c.due(now) { // a stop would take it for prepared, and leave it as it is
			c.unlocked(func() { c.Need(ReasonShared, 0, 0); c.Release(true) })
			continue
		}
		if s := r.dueStop(now); s != nil {
			s.run(ctx)
			continue
		}
		c.nextPoll = now.Add(pollInterval)
		// If its time has passed, it waits for a companion, whose Run then leads the stop.
		if at := c.stopAt(now); c.idle() && at.After(now) && at.Before(c.nextPoll) {
			c.nextPoll = at
		}
		timer.Reset(c.nextPoll.Sub(now))
		c.unlocked(func() {
			select {
			case <-timer.C:
			case <-c.changed:
			case <-ctx.Done():
			}
		})
	}
	r.ending = true
	c.callOffStop()
	if s := c.stop; s != nil {
		c.unlocked(func() { <-s.done })
	}
	c.runner = nil
	c.awaitCallbacks()
}

func (c *Controller) idle() bool { return c.demands == 0 && c.state != Standby && c.state != Waking }

func (c *Controller) due(now time.Time) bool {
	return c.runner != nil && !c.runner.ending && c.idle() && !c.stopAt(now).After(now)
}

// poll reads the drive's counters, to notice I/O and spin-ups that did not come through the Controller.
func (r *runner) poll() {
	before, stops := r.activity, r.stops
	ask := r.state == Standby && (len(r.sleepCalls) > 0 || !time.Now().Before(r.nextQuery))
	if ask {
		r.nextQuery = time.Now().Add(queryInterval)
	}
	var (
		activity   Activity
		cannotStop string
		parts      []string
		woken      bool
	)
	r.unlocked(func() {
		activity, cannotStop, parts = r.drive.Activity(), r.drive.CannotStop(), partsOf(r.drive)
		woken = activity.All != before.All || ask && r.drive.Woken()
	})
	if r.stops != stops { // another Run has begun a stop, and takes later readings
		return
	}
	moved := !slices.Equal(parts, r.parts)
	r.activity, r.driveCannotStop, r.parts = activity, cannotStop, parts
	r.cannotStop = r.whyNotStop()
	// No stop has begun, so a disk that is in Standby now has been so since before the readings.
	if r.state == Standby && woken {
		r.recordWake(ReasonOutside, 0, 0)
		// An outside wake, such as a SMART query, teaches the policy nothing. But the disk stays up for one timeout, so that its sender can finish.
		r.notBefore = time.Now().Add(r.policy.Timeout())
		r.stayUp()
		r.rack.spread(ReasonOutside)
	} else if moved {
		r.rack.spread(ReasonShared)
	}
	if r.activity.Foreign != before.Foreign && r.state != Standby {
		r.used()
	}
	if r.cancelStop == nil && (r.state == Active || r.state == CannotStop) {
		r.stayUp()
	}
}
