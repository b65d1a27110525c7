package spindown

import (
	"context"
	"fmt"
	"time"
)

const (
	pollInterval  = 5 * time.Second // between readings of the I/O counters
	queryInterval = time.Minute     // between power queries to a sleeping drive

	firstRetry = 10 * time.Second
	lastRetry  = 10 * time.Minute
)

// runner is the state of one call to Run. Its methods are called with mu held.
type runner struct {
	*Controller
	prepare   func(context.Context) error
	activity  Activity
	nextQuery time.Time
	retry     time.Duration
}

// Run stops the disk whenever it has been idle for long enough, and watches for wakes from outside. When ctx ends,
// it leaves the disk as it is and returns once all callbacks so far have run. Only one Run may be in progress.
//
// Before each stop it calls prepare, with no Need or Borrow held, to write back and flush. Prepare uses the disk
// without asking. Its context ends if a Need arrives, and that Need does not wait for it. After an error the disk
// stays up, and Run tries again later. For a disk that can't be stopped, Run still calls prepare when it is idle.
func (c *Controller) Run(ctx context.Context, prepare func(context.Context) error) {
	r := runner{Controller: c, prepare: prepare, activity: c.drive.Activity()}
	timer := time.NewTimer(pollInterval)
	defer timer.Stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	for ctx.Err() == nil {
		r.poll()
		now := time.Now()
		if r.due(now) {
			r.stop(ctx)
			continue
		}
		c.nextPoll = now.Add(pollInterval)
		if at := c.stopAt(now); r.idle() && at.Before(c.nextPoll) {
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
	if done := c.callbacksDone; done != nil {
		c.unlocked(func() { <-done })
	}
}

func (r *runner) idle() bool { return r.demands == 0 && r.state != Standby && r.state != Waking }

func (r *runner) due(now time.Time) bool { return r.idle() && !r.stopAt(now).After(now) }

// poll reads the drive's counters, to notice I/O and spin-ups that did not come through the Controller.
func (r *runner) poll() {
	before, cannotStop := r.activity, ""
	ask := r.state == Standby && !time.Now().Before(r.nextQuery)
	var woken bool
	r.unlocked(func() {
		r.activity, cannotStop = r.drive.Activity(), r.drive.CannotStop()
		woken = r.activity.All != before.All
		if ask && !woken {
			r.nextQuery = time.Now().Add(queryInterval)
			woken = r.drive.Woken()
		}
	})
	r.cannotStop = cannotStop
	// Only this goroutine enters Standby, so a disk that is in it now has been so since before the readings.
	if r.state == Standby && woken {
		r.recordWake(ReasonOutside, 0, 0)
		// An outside wake, such as a SMART query, teaches the policy nothing. But the disk stays up for one timeout, so that its sender can finish.
		r.notBefore = time.Now().Add(r.policy.Timeout())
		r.stayUp()
	}
	if r.activity.Foreign != before.Foreign && r.state != Standby {
		r.used()
	}
	if r.cancelStop == nil && (r.state == Active || r.state == CannotStop) {
		r.stayUp()
	}
}

// stop takes an idle disk to standby, unless something comes between.
func (r *runner) stop(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.cancelStop = cancel
	if r.state == Active {
		r.setState(Draining)
	}
	asleep, err := r.drainAndStop(ctx)
	now := time.Now()
	switch {
	case asleep:
		r.cancelStop, r.lastFailure, r.retry, r.nextQuery = nil, "", 0, now.Add(queryInterval)
		r.setState(Standby)
		if !r.lastWake.Time.IsZero() {
			r.lastWake.Up = now.Sub(r.lastWake.Time)
			r.announceWake()
		}
		return
	case ctx.Err() != nil:
	case err != nil:
		r.retry = min(max(2*r.retry, firstRetry), lastRetry)
		r.notBefore = now.Add(r.retry)
		if problem := err.Error(); problem != r.lastFailure { // the log need not repeat a message
			r.lastFailure = problem
			r.later(func() { r.options.Log.Warn("the disk stays up for now", "reason", err) })
		}
	case r.cannotStop != "":
		// Writes that go only to the cache do not restart the idle clock, so prepare must be called again later.
		r.lastFailure, r.retry = "", 0
		r.notBefore = now.Add(max(r.policy.Timeout(), firstRetry))
	}
	r.stayUp()
}

func (r *runner) drainAndStop(ctx context.Context) (asleep bool, err error) {
	for r.borrows > 0 && ctx.Err() == nil {
		r.unlocked(func() {
			select {
			case <-r.changed:
			case <-ctx.Done():
			}
		})
	}
	if ctx.Err() != nil {
		return false, nil
	}
	if r.unlocked(func() { err = r.prepare(ctx) }); err != nil {
		return false, fmt.Errorf("write back before standby: %w", err)
	}
	// A drain can be long. Meanwhile someone else may have used the drive, or the settings may have changed.
	if r.poll(); ctx.Err() != nil || r.cannotStop != "" || !r.due(time.Now()) {
		return false, nil
	}
	err = r.command(func() error {
		if err := r.drive.Standby(ctx); err != nil {
			return err
		}
		r.activity = r.drive.Activity()
		return nil
	})
	return err == nil, err
}
