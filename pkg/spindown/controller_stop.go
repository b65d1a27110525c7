package spindown

import (
	"context"
	"fmt"
	"slices"
	"time"
)

const (
	firstRetry = 10 * time.Second
	lastRetry  = 10 * time.Minute
)

// stop is one attempt to take a disk and its companions to standby. The Run that finds them all due leads it, and
// their own Runs stand back meanwhile. Its methods are called with mu held.
type stop struct {
	leader  *runner
	members []*Controller
	done    chan struct{}
}

// dueStop returns nil unless a stop can begin. A disk that can't be stopped is written back without waiting for others.
func (r *runner) dueStop(now time.Time) *stop {
	if !r.due(now) {
		return nil
	}
	members := []*Controller{r.Controller}
	if r.cannotStop == "" {
		members = r.companions()
	}
	if slices.ContainsFunc(members, func(m *Controller) bool { return m.stop != nil || m.unprepared || !m.due(now) }) {
		return nil
	}
	return &stop{leader: r, members: members, done: make(chan struct{})}
}

func (s *stop) run(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, m := range s.members {
		m.stop, m.cancelStop = s, cancel
		m.runner.stops++
		if m.state == Active {
			m.setState(Draining)
		}
	}
	asleep, err := s.drainAndStop(ctx)
	if !asleep && ctx.Err() == nil {
		s.putOff(err)
	}
	for _, m := range s.members {
		if m.stop, m.cancelStop = nil, nil; asleep {
			m.runner.fellAsleep()
		} else if m.state != Waking { // it was partly up, and a Need has overtaken us
			m.stayUp()
		}
	}
	s.leader.rack.spread(ReasonShared)
	close(s.done)
}

func (s *stop) drainAndStop(ctx context.Context) (asleep bool, err error) {
	r := s.leader
	for slices.ContainsFunc(s.members, func(m *Controller) bool { return m.borrows > 0 }) && ctx.Err() == nil {
		r.unlocked(func() {
			select {
			case <-r.changed:
			case <-ctx.Done():
			}
		})
	}
	// One at a time, as the drive would seek between them.
	for _, m := range s.members {
		if ctx.Err() != nil {
			return false, nil
		}
		if m.partly { // it is as its last prepare left it
			continue
		}
		prepare := m.runner.prepare
		if r.unlocked(func() { err = prepare(ctx) }); err != nil {
			if len(s.members) > 1 {
				err = fmt.Errorf("%s: %w", m.options.Name, err)
			}
			return false, fmt.Errorf("write back before standby: %w", err)
		}
	}
	if !s.stillDue() || ctx.Err() != nil {
		return false, nil
	}
	activities := make([]Activity, len(s.members))
	err = command(s.members, func() error {
		if err := s.standby(ctx); err != nil {
			return err
		}
		for i, m := range s.members {
			activities[i] = m.drive.Activity()
		}
		return nil
	})
	if err != nil {
		return false, err
	}
	for i, m := range s.members {
		m.runner.activity = activities[i]
	}
	return true, nil
}

// stillDue follows the drain, which can be long. Meanwhile someone else may have used a drive, or the settings or the
// companions may have changed.
func (s *stop) stillDue() bool {
	for _, m := range s.members {
		m.runner.poll()
	}
	r, now := s.leader, time.Now()
	r.cannotStop = r.whyNotStop()
	return r.cannotStop == "" && slices.Equal(s.members, r.companions()) &&
		!slices.ContainsFunc(s.members, func(m *Controller) bool { return !m.due(now) })
}

// standby is called without mu.
func (s *stop) standby(ctx context.Context) error {
	var others []Drive
	for _, m := range s.members[1:] {
		others = append(others, m.drive)
	}
	if len(others) == 0 {
		return s.members[0].drive.Standby(ctx)
	}
	return s.members[0].drive.(Shared).StandbyWith(ctx, others)
}

// putOff sets the time of the next try, after one that was not called off. The others wait for the leader.
func (s *stop) putOff(err error) {
	r, now := s.leader, time.Now()
	switch {
	case err != nil:
		r.retry = min(max(2*r.retry, firstRetry), lastRetry)
		r.notBefore = now.Add(r.retry)
		if err.Error() != r.lastFailure { // the log need not repeat a message
			r.later(func() { r.options.Log.Warn("the disk stays up for now", "reason", err) })
		}
		for _, m := range s.members {
			m.lastFailure = err.Error()
			m.answerSleepCalls(err)
		}
	case r.cannotStop != "":
		// Writes that go only to the cache do not restart the idle clock, so prepare must be called again later.
		r.lastFailure, r.retry = "", 0
		r.notBefore = now.Add(max(r.policy.Timeout(), firstRetry))
	}
}

func (r *runner) fellAsleep() {
	now := time.Now()
	r.lastFailure, r.retry, r.nextQuery = "", 0, now.Add(queryInterval)
	if !r.partly {
		r.asleepSince = now
	}
	r.partly = false
	r.setState(Standby)
	r.answerSleepCalls(nil)
	if !r.lastWake.Time.IsZero() {
		r.lastWake.Up = now.Sub(r.lastWake.Time)
		r.announceWake()
		r.lastWake = Wake{} // the next may be another disk's
	}
}
