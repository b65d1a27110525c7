// Package spindown decides when a disk should sleep, and puts it to sleep.
//
// A Policy decides. It does no I/O and takes the time as an argument, so a simulator can run it.
// A Controller acts on a Policy's decisions and keeps track of the drive's real state.
package spindown

import (
	"slices"
	"time"
)

// Special values of Settings.Idle.
const (
	Auto  time.Duration = 0  // learn the timeout
	Never time.Duration = -1 // leave the disk spinning
)

const (
	// defaultBreakEven suits a 3.5-inch drive: 200 J a spin-up, against 4.2 W saved in standby.
	defaultBreakEven = 47600 * time.Millisecond
	budgetPeriod     = 24 * time.Hour
	// rememberedSpinUps bounds the history of a disk with no limit, which may be given one later.
	rememberedSpinUps = 256
	// forever is far enough off for any caller, and near enough not to overflow a Duration.
	forever = 100 * 365 * 24 * time.Hour
)

// Settings are what the operator chooses for one disk.
type Settings struct {
	// Idle is how long the disk spins after it was last needed, or Auto, or Never. Any negative time is Never.
	Idle time.Duration
	// MaxSpinUps limits the spin-ups in any 24 hours, by keeping the disk up. Zero or less is no limit.
	MaxSpinUps int
	// BreakEven is the standby time that repays a spin-up. Zero or less assumes a 3.5-inch drive.
	BreakEven time.Duration
}

// Policy says when one disk should sleep. It is not safe for concurrent use.
type Policy struct {
	settings   Settings
	learner    learner
	pauses     pauses
	lastNeeded time.Time
	spinUps    []time.Time // oldest first, within budgetPeriod of the newest
}

// NewPolicy returns the policy for a disk that has just been needed.
func NewPolicy(settings Settings, now time.Time) *Policy {
	p := &Policy{learner: newLearner(), pauses: pauses{typical: longestTypical}, lastNeeded: now}
	p.Configure(settings)
	return p
}

// Configure changes the settings, and keeps what has been learned.
func (p *Policy) Configure(settings Settings) {
	if settings.BreakEven <= 0 {
		settings.BreakEven = defaultBreakEven
	}
	p.settings = settings
}

// Needed restarts the idle clock, and learns from the gap that has just ended.
func (p *Policy) Needed(now time.Time) {
	if gap := now.Sub(p.lastNeeded); gap > 0 {
		p.learner.learn(float64(gap) / float64(p.settings.BreakEven))
		if gap > p.settings.BreakEven {
			p.pauses.add(now, gap)
		}
		p.lastNeeded = now
	}
}

// SpunUp charges a spin-up to the budget, whoever caused it. It does not restart the idle clock.
func (p *Policy) SpunUp(now time.Time) {
	stale := len(p.spinUps) - min(p.spentAt(now), max(p.settings.MaxSpinUps, rememberedSpinUps))
	p.spinUps = append(slices.Delete(p.spinUps, 0, stale), now)
}

// spentAt counts the spin-ups in the 24 hours before the given time.
func (p *Policy) spentAt(now time.Time) int {
	expired, _ := slices.BinarySearchFunc(p.spinUps, now.Add(1-budgetPeriod), time.Time.Compare)
	return len(p.spinUps) - expired
}

// Timeout returns the set or learned idle time, or Never. MaxSpinUps may keep the disk up for longer.
func (p *Policy) Timeout() time.Duration {
	switch {
	case p.settings.Idle < 0:
		return Never
	case p.settings.Idle == Auto:
		return time.Duration(p.learner.timeout * float64(p.settings.BreakEven)).Round(100 * time.Millisecond)
	default:
		return p.settings.Idle
	}
}

// SleepAt returns when the disk should stop, unless it is needed first. That may be in the past,
// and with Never it is a century away.
func (p *Policy) SleepAt(now time.Time) time.Time {
	timeout := p.Timeout()
	if timeout == Never {
		return now.Add(forever)
	}
	limit := p.settings.MaxSpinUps
	if limit <= 0 {
		return p.lastNeeded.Add(timeout)
	}
	if p.settings.Idle == Auto {
		timeout = max(timeout, p.budgetedIdle())
	}
	at := p.lastNeeded.Add(timeout)
	// Every stop ends in a spin-up, which cannot be refused. So the budget must have room before the stop.
	if len(p.spinUps) >= limit {
		if room := p.spinUps[len(p.spinUps)-limit].Add(budgetPeriod); room.After(at) {
			return room
		}
	}
	return at
}
