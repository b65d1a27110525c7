package spindown

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// quietBeforeSleep is how long Sleep watches a disk, so that it does not stop one between two requests of a job.
const quietBeforeSleep = time.Second

// Errors of Sleep, to test for with errors.Is.
var (
	ErrInUse  = errors.New("it is in use")
	ErrShared = errors.New("it shares a drive")
)

// sleepCall is one call to Sleep.
type sleepCall struct {
	at      time.Time
	outcome chan error
}

// Sleep has Run stop the disk now, whatever its timeout, its budget and KeepUp say, and returns once it is in standby
// or with the reason why not. Those that share its drives must allow a stop too, by their settings or by a Sleep of their own.
func (c *Controller) Sleep(ctx context.Context) error {
	call := &sleepCall{time.Now().Add(quietBeforeSleep), make(chan error, 1)}
	c.mu.Lock()
	c.sleepCalls = append(c.sleepCalls, call)
	c.wakeRun()
	c.mu.Unlock()
	select {
	case err := <-call.outcome:
		return err
	case <-ctx.Done():
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sleepCalls = slices.DeleteFunc(c.sleepCalls, func(other *sleepCall) bool { return other == call })
		return ctx.Err()
	}
}

// Wake is a Need and its Release, and says whether the drive started.
func (c *Controller) Wake(reason string) error {
	defer c.Release(true)
	return c.need(reason, 0, 0)
}

// KeepUp allows no stop before the given time, but for Sleep. It replaces an earlier call, and wakes nothing.
func (c *Controller) KeepUp(until time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keptUpUntil = until
	c.wakeRun()
}

// The methods below are called with mu held.

func (c *Controller) answerSleepCalls(outcome error) {
	for _, call := range c.sleepCalls {
		call.outcome <- outcome
	}
	c.sleepCalls = nil
}

// reviewSleepCalls follows a poll, and answers those that no stop will.
func (c *Controller) reviewSleepCalls(now time.Time) {
	switch {
	case len(c.sleepCalls) == 0 || c.stop != nil:
	case c.state == Standby:
		c.answerSleepCalls(nil)
	case c.cannotStop != "":
		c.answerSleepCalls(errors.New(c.cannotStop))
	case c.demands > 0:
		c.answerSleepCalls(ErrInUse)
	case !c.sleepCalls[0].at.After(now):
		for _, other := range c.companions() {
			if len(other.sleepCalls) == 0 && !other.due(now) {
				c.answerSleepCalls(fmt.Errorf("%w with %s, which keeps it up", ErrShared, other.options.Name))
			}
		}
	}
}
