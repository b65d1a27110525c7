package spindown

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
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
	mu               *sync.Mutex // the Rack's
	rack             *Rack
	runner           *runner // set during Run
	parts            []string
	policy           *Policy
	state            State
	partly           bool      // only drives that it shares may be up, whatever the state says
	unprepared       bool      // it joined partly up, and has not been needed since
	since            time.Time // when the state began
	asleepSince      time.Time
	countedTo        time.Time // how far timeIn is up to date
	timeIn           [len(stateNames)]time.Duration
	spinUps          map[string]uint64
	lastWake         Wake
	driveCannotStop  string
	cannotStop       string // that, or a companion's
	lastFailure      string
	demands, borrows int
	borrowRefused    bool
	notBefore        time.Time // holds off the next stop without touching the idle clock
	keptUpUntil      time.Time
	sleepCalls       []*sleepCall       // oldest first
	nextPoll         time.Time          // when Run's timer fires
	cancelStop       context.CancelFunc // set from the decision to stop until it is done or given up
	stop             *stop              // set until its leader has finished with it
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
	now, rack := time.Now(), cmp.Or(options.Rack, new(Rack))
	c := &Controller{
		drive: drive, options: options, policy: policy, changed: make(chan struct{}, 1),
		since: now, countedTo: now, spinUps: map[string]uint64{}, driveCannotStop: drive.CannotStop(),
		mu: &rack.mu, rack: rack, parts: partsOf(drive),
	}
	c.cannotStop = c.driveCannotStop
	c.state = c.upState()
	if options.Asleep && c.cannotStop == "" {
		c.state = Standby
		if !options.AsleepSince.IsZero() && options.AsleepSince.Before(now) {
			c.since = options.AsleepSince
		}
	}
	c.asleepSince = c.since
	c.mu.Lock()
	defer c.mu.Unlock()
	c.join()
	return c
}

// Need is demand for the disk. It restarts the idle clock, calls off a stop in progress, and returns once the disk
// is up. The arguments describe the request, for the record of wakes. Pair it with Release(true).
func (c *Controller) Need(reason string, offset, length int64) {
	// The request goes ahead even if this fails: its own result says more, and its sender knows how to retry.
	_ = c.need(reason, offset, length)
}

func (c *Controller) need(reason string, offset, length int64) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.demands++
	c.unprepared = false
	c.used()
	for done := c.clearWay(); done != nil; done = c.clearWay() {
		c.unlocked(func() { <-done })
	}
	if !c.dormant() {
		c.stayUp()
		return nil
	}
	c.recordWake(reason, offset, length)
	c.setState(Waking)
	c.rack.spread(ReasonShared)
	err := command([]*Controller{c}, c.drive.Wake)
	c.stayUp()
	c.rack.spread(ReasonShared)
	if err != nil {
		c.unlocked(func() { c.options.Log.Warn("the disk did not wake cleanly", "error", err) })
	}
	return err
}

// Borrow asks for the disk for background work, which neither wakes it nor keeps it up. It never blocks.
// If it is granted, pair it with Release(false), soon: a stop that is due waits for that.
func (c *Controller) Borrow() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancelStop != nil || c.partly || c.state != Active && c.state != CannotStop {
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
	case c.borrows == 0 && c.stop != nil:
		c.stop.leader.wakeRun()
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
		status.SleepAt, status.KeptUpBy = c.plannedStop(now)
	}
	return status
}

// The methods below are called with mu held.

func (c *Controller) unlocked(do func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	do()
}

// command stops or wakes the drives of some Controllers of one Rack. Meanwhile every Need of theirs waits.
func command(of []*Controller, send func() error) (err error) {
	done := make(chan struct{})
	for _, c := range of {
		c.commandDone = done
	}
	of[0].unlocked(func() { err = send() })
	for _, c := range of {
		c.commandDone = nil
	}
	close(done)
	return err
}

// clearWay calls off the stops that are in the way of a Need, and returns a command that it must wait for, or nil.
func (c *Controller) clearWay() (commandDone chan struct{}) {
	c.callOffStop()
	if c.commandDone != nil || !c.dormant() {
		return c.commandDone
	}
	for _, other := range c.neighbours() {
		other.callOffStop()
		commandDone = cmp.Or(commandDone, other.commandDone)
	}
	return commandDone
}

func (c *Controller) callOffStop() {
	if c.cancelStop != nil {
		c.cancelStop()
	}
}

func (c *Controller) used() time.Time {
	now := time.Now()
	c.policy.Needed(now)
	c.notBefore = time.Time{}
	c.answerSleepCalls(ErrInUse)
	return now
}

func (c *Controller) stopAt(now time.Time) time.Time {
	at := slices.MaxFunc([]time.Time{c.policy.SleepAt(now), c.notBefore, c.keptUpUntil}, time.Time.Compare)
	if len(c.sleepCalls) > 0 && c.sleepCalls[0].at.Before(at) {
		return c.sleepCalls[0].at
	}
	return at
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
	if !c.partly { // or else it has been charged for its other drives
		c.policy.SpunUp(now)
	}
	c.partly = false
	c.spinUps[reason]++
	c.lastWake = Wake{Time: now, Reason: reason, Offset: offset, Length: length, Asleep: now.Sub(c.asleepSince)}
	c.announceWake()
}

func (c *Controller) announceState() {
	if state := c.state; c.options.OnState != nil && !c.partly {
		c.later(func() { c.options.OnState(state) })
	}
}

func (c *Controller) announceWake() {
	if wake := c.lastWake; c.options.OnWake != nil {
		c.later(func() { c.options.OnWake(wake) })
	}
}

func (c *Controller) awaitCallbacks() {
	if done := c.callbacksDone; done != nil {
		c.unlocked(func() { <-done })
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
