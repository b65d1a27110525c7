package spindown

import (
	"fmt"
	"slices"
	"sync"
	"time"
)

// Rack joins the Controllers of disks that may lie on the same drives. Each keeps its own settings, idle clock and
// budget. Those that share a drive, also by way of others, stop together once all of them allow it.
//
// A wake spins up only the drives of the disk that is needed, and is charged to every disk on them. A disk that has
// other drives too is then partly up. It has a say in the next stop, but to its users it is still asleep: Borrow is
// refused, OnState and prepare are not called, and a Need wakes the rest.
//
// The zero value is an empty Rack.
type Rack struct {
	mu          sync.Mutex // is that of all its Controllers
	controllers []*Controller
}

// Close takes the Controller out of its Rack, and waits for its callbacks. Until then, one whose Run is not in
// progress keeps the drives that it shares from being stopped. Run must have returned.
func (c *Controller) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	former := c.neighbours()
	c.rack.controllers = slices.DeleteFunc(c.rack.controllers, func(other *Controller) bool { return other == c })
	c.rack, c.parts = &Rack{controllers: []*Controller{c}}, nil
	for _, other := range former {
		other.follow(ReasonShared)
		other.wakeRun()
	}
	c.awaitCallbacks()
}

// The methods below are called with mu held.

func (c *Controller) join() {
	c.rack.controllers = append(c.rack.controllers, c)
	// The caller takes the disk to be spinning, but the others know better.
	c.partly = c.state == Active && slices.ContainsFunc(c.neighbours(), func(other *Controller) bool {
		return other.dormant() || other.commandDone != nil
	})
	c.unprepared = c.partly
	c.rack.spread(ReasonShared)
}

// partsOf must be called without mu.
func partsOf(drive Drive) []string {
	if shared, ok := drive.(Shared); ok {
		return shared.Parts()
	}
	return nil
}

// dormant tells whether some of the disk's drives must be woken before it is used.
func (c *Controller) dormant() bool { return c.state == Standby || c.partly }

// spins tells whether all of the disk's drives are up or on their way up.
func (c *Controller) spins() bool { return !c.dormant() && (c.commandDone == nil || c.state == Waking) }

func (c *Controller) has(part string) bool { return slices.Contains(c.parts, part) }

// neighbours lists the others that have a drive of this one's.
func (c *Controller) neighbours() (found []*Controller) {
	for _, other := range c.rack.controllers {
		if other != c && slices.ContainsFunc(other.parts, c.has) {
			found = append(found, other)
		}
	}
	return found
}

// companions lists those that must stop together with this one, itself included, in the Rack's order.
func (c *Controller) companions() []*Controller {
	found := []*Controller{c}
	for i := 0; i < len(found); i++ {
		for _, other := range found[i].neighbours() {
			if other.state != Standby && !slices.Contains(found, other) {
				found = append(found, other)
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(c.rack.controllers), func(other *Controller) bool { return !slices.Contains(found, other) })
}

// spread tells each dormant disk which of its drives spin for others. It must precede any I/O to a drive that was
// stopped, or they would take that for a wake from outside.
func (r *Rack) spread(reason string) {
	for _, c := range r.controllers {
		c.follow(reason)
	}
}

func (c *Controller) follow(reason string) {
	if !c.dormant() || c.commandDone != nil {
		return
	}
	up := slices.DeleteFunc(c.neighbours(), func(other *Controller) bool { return !other.spins() })
	if len(up) == 0 && c.state != Waking {
		return
	}
	if c.state == Standby {
		c.policy.SpunUp(time.Now())
		c.spinUps[reason]++
	}
	waking := slices.ContainsFunc(up, func(other *Controller) bool { return other.state == Waking })
	c.partly = waking || slices.ContainsFunc(c.parts, func(part string) bool {
		return !slices.ContainsFunc(up, func(other *Controller) bool { return other.has(part) })
	})
	switch {
	case waking:
		c.setState(Waking)
	case !c.partly || c.state == Standby || c.state == Waking:
		c.cannotStop = c.whyNotStop()
		c.setState(c.upState())
	}
}

// whyNotStop gives the reason of the disk's own drives, or else that of a companion's.
func (c *Controller) whyNotStop() string {
	if c.driveCannotStop != "" {
		return c.driveCannotStop
	}
	for _, other := range c.companions() {
		if other.driveCannotStop != "" {
			return fmt.Sprintf("it shares drives with %s, where %s", other.options.Name, other.driveCannotStop)
		}
	}
	return ""
}

// plannedStop gives the time at which the last companion allows a stop, or else one that has set no time.
func (c *Controller) plannedStop(now time.Time) (at time.Time, keptUpBy string) {
	for _, other := range c.companions() {
		if other.demands > 0 || other.policy.Timeout() == Never {
			return time.Time{}, other.options.Name
		}
		if theirs := other.stopAt(now); theirs.After(at) {
			at = theirs
		}
	}
	return at, ""
}
