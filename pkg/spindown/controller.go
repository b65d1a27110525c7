package spindown

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"time"
)

// Controller puts one disk to sleep when its Policy says so, and wakes it on demand. All I/O to the disk must lie
// between a Need or a granted Borrow and its Release, or be part of Run's prepare. It is safe for concurrent use.
type Controller struct {
	drive   Drive
	options Options
	changed chan struct{} // tells Run to check the state again

	// mu is never held across a call to the drive, to prepare or to a callback.
	mu               sync.Mutex
	policy           *Policy
	state            State
	since            time.Time // when the state began
	countedTo        time.Time // how far timeIn is up to date
	timeIn           [len(stateNames)]time.Duration
	spinUps          map[string]uint64
	lastWake         Wake
	cannotStop       string
	lastFailure      string
	demands, borrows int
	borrowRefused    bool
	notBefore        time.Time          // holds off the next stop without touching the idle clock
	nextPoll         time.Time          // when Run's timer fires
	cancelStop       context.CancelFunc // set from the decision to stop until it is done or given up
	commandDone      chan struct{}      // set while the drive is being stopped or woken
	callbacks        []func()
	callbacksDone    chan struct{} // set while a goroutine runs them
}

// NewController returns the controller of a drive. It takes over the policy, which the caller must use no more.
// Need, Borrow and Status work at once, but only Run stops the disk. It panics if drive or policy is nil.
func NewController(drive Drive, policy *Policy, options Options) *Controller {
	if drive == nil || policy == nil {
		panic("spindown: NewController needs a drive and a policy")
	}
	if options.Log == nil {
		options.Log = slog.New(slog.DiscardHandler)
	}
	now := time.Now()
	c := &Controller{
		drive: drive, options: options, policy: policy, changed: make(chan struct{}, 1),
		since: now, countedTo: now, spinUps: map[string]uint64{}, cannotStop: drive.CannotStop(),
	}
	c.state = c.upState()
	if options.Asleep && c.cannotStop == "" {
		c.state = Standby
		if !options.AsleepSince.IsZero() && options.AsleepSince.Before(now) {
			c.since = options.AsleepSince
		}
	}
	return c
}

// Need is demand for the disk. It restarts the idle clock, calls off a stop in progress, and returns once the disk
// is up. The arguments describe the request, for the record of wakes. Pair it with Release(true).
func (c *Controller) Need(reason string, offset, length int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.demands++
	c.used()
	if c.cancelStop != nil {
		c.cancelStop()
	}
	for c.commandDone != nil {
		done := c.commandDone
		c.unlocked(func() { <-done })
	}
	if c.state != Standby {
		c.stayUp()
		return
	}
	c.recordWake(reason, offset, length)
	c.setState(Waking)
	// The request goes ahead even if this fails: its own result says more, and its sender knows how to retry.
	if err := c.command(c.drive.Wake); err != nil {
		c.unlocked(func() { c.options.Log.Warn("the disk did not wake cleanly", "error", err) })
	}
	c.stayUp()
}

// Borrow asks for the disk for background work, which neither wakes it nor keeps it up. It never blocks.
// If it is granted, pair it with Release(false), soon: a stop that is due waits for that.
func (c *Controller) Borrow() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancelStop != nil || c.state != Active && c.state != CannotStop {
		c.borrowRefused = true
		return false
	}
	c.borrows++
	return true
}

// Release ends a Need (demand is true) or a Borrow. It panics if none is held.
func (c *Controller) Release(demand bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	holders := &c.borrows
	if demand {
		holders = &c.demands
	}
	if *holders == 0 {
		panic("spindown: Release without Need or Borrow")
	}
	*holders--
	switch {
	case demand:
		// Run wakes by itself every few seconds, so most requests need not disturb it.
		if now := c.used(); c.demands == 0 && c.stopAt(now).Before(c.nextPoll) {
			c.wakeRun()
		}
	case c.borrows == 0 && c.cancelStop != nil:
		c.wakeRun()
	}
}

// Configure changes the policy's settings. A sleeping disk stays asleep.
func (c *Controller) Configure(settings Settings) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.policy.Configure(settings)
	c.notBefore = time.Time{}
	c.wakeRun()
}

// MarshalPolicy saves the policy, for Policy.UnmarshalBinary.
func (c *Controller) MarshalPolicy() ([]byte, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.policy.MarshalBinary()
}

// Status never touches the drive, and never waits for it.
func (c *Controller) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := c.countTime()
	status := Status{
		State: c.state, Since: c.since, Problem: c.lastFailure, Timeout: c.policy.Timeout(),
		TimeIn: map[State]time.Duration{}, SpinUps: maps.Clone(c.spinUps),
	}
	for state, spent := range c.timeIn {
		status.TimeIn[State(state)] = spent
	}
	if c.state == CannotStop {
		status.Problem = c.cannotStop
	}
	if c.state == Active && c.demands == 0 && status.Timeout != Never {
		status.SleepAt = c.stopAt(now)
	}
	return status
}

// The methods below are called with mu held.

func (c *Controller) unlocked(do func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	do()
}

// command stops or wakes the drive. Meanwhile every Need waits.
func (c *Controller) command(send func() error) (err error) {
	done := make(chan struct{})
	c.commandDone = done
	c.unlocked(func() { err = send() })
	c.commandDone = nil
	close(done)
	return err
}

func (c *Controller) used() time.Time {
	now := time.Now()
	c.policy.Needed(now)
	c.notBefore = time.Time{}
	return now
}

func (c *Controller) stopAt(now time.Time) time.Time {
	if at := c.policy.SleepAt(now); at.After(c.notBefore) {
		return at
	}
	return c.notBefore
}

func (c *Controller) wakeRun() {
	select {
	case c.changed <- struct{}{}:
	default:
	}
}

func (c *Controller) upState() State {
	if c.cannotStop != "" {
		return CannotStop
	}
	return Active
}

// stayUp ends any stop in progress, and tells those whose Borrow was refused to try again.
func (c *Controller) stayUp() {
	c.cancelStop = nil
	if state := c.upState(); state != c.state {
		c.setState(state)
	} else if c.borrowRefused {
		c.announceState()
	}
	c.borrowRefused = false
}

func (c *Controller) countTime() time.Time {
	now := time.Now()
	c.timeIn[c.state] += now.Sub(c.countedTo)
	c.countedTo = now
	return now
}

func (c *Controller) setState(state State) {
	c.since = c.countTime()
	c.state = state
	c.announceState()
}

func (c *Controller) recordWake(reason string, offset, length int64) {
	now := time.Now()
	c.policy.SpunUp(now)
	c.spinUps[reason]++
	c.lastWake = Wake{Time: now, Reason: reason, Offset: offset, Length: length, Asleep: now.Sub(c.since)}
	c.announceWake()
}

func (c *Controller) announceState() {
	if state := c.state; c.options.OnState != nil {
		c.later(func() { c.options.OnState(state) })
	}
}

func (c *Controller) announceWake() {
	if wake := c.lastWake; c.options.OnWake != nil {
		c.later(func() { c.options.OnWake(wake) })
	}
}

// later queues a callback. Callbacks write to storage, which no request should wait for.
func (c *Controller) later(callback func()) {
	c.callbacks = append(c.callbacks, callback)
	if c.callbacksDone != nil {
		return
	}
	c.callbacksDone = make(chan struct{})
	go func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for len(c.callbacks) > 0 {
			next := c.callbacks[0]
			c.callbacks = c.callbacks[1:]
			c.unlocked(next)
		}
		close(c.callbacksDone)
		c.callbacksDone = nil
	}()
}
