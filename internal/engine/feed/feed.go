// Package feed tells the policy of requests, a little later and on another goroutine, so that a hit
// takes neither the policy's lock nor its time. It also gives the policy the clock.
package feed

import (
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Planner is a cache's policy, safe for concurrent use.
type Planner struct {
	bell *await.Bell

	mu      sync.Mutex
	planner *policy.Planner
}

// New returns a planner that rings the bell when requests wait for Volume.CatchUp.
func New(sets *setmap.Map, bell *await.Bell) *Planner {
	return &Planner{bell: bell, planner: policy.New(sets, policy.Settings{}, time.Now())}
}

// Configure applies the settings that all volumes share.
func (p *Planner) Configure(settings policy.Settings) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.planner.Configure(settings)
}

// Wear returns the state of the fill budget, and the bytes that it still allows today.
func (p *Planner) Wear() (wear policy.Wear, left int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.planner.Wear(time.Now())
}

// ResumeWear goes on from an earlier run's Wear.
func (p *Planner) ResumeWear(wear policy.Wear) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.planner.ResumeWear(time.Now(), wear)
}

// Volume is one volume's policy.
type Volume struct {
	Follower Follower

	p    *Planner
	ring ring
	// The planner's lock guards the rest.
	plan     *policy.Volume
	tail     uint64
	caughtUp uint64 // the ring's head at the last CatchUp
}

// AddVolume begins to plan for a volume.
func (p *Planner) AddVolume(id setmap.VolumeID, size int64) *Volume {
	p.mu.Lock()
	defer p.mu.Unlock()
	v := &Volume{p: p, plan: p.planner.AddVolume(id, size)}
	v.ring.origin, v.Follower = time.Now(), Follower{Waiting: await.NewSignal(), ring: &v.ring}
	return v
}

// Ask calls the policy, once it has heard of all requests so far.
func (v *Volume) Ask(question func(plan *policy.Volume, now time.Time)) {
	v.p.mu.Lock()
	defer v.p.mu.Unlock()
	now := time.Now()
	v.ring.read(&v.tail, func(r Request) { v.plan.Observe(now, r.Access) })
	question(v.plan, now)
}

// Tell calls the policy, and leaves the requests that wait.
func (v *Volume) Tell(news func(plan *policy.Volume, now time.Time)) {
	v.p.mu.Lock()
	defer v.p.mu.Unlock()
	news(v.plan, time.Now())
}

// Served reports a finished request. began is zero if it was not timed.
func (v *Volume) Served(a policy.Access, zeroes bool, began time.Time) {
	if number := v.ring.add(a, zeroes, began); number%(ringSize/4) == 1 || !a.Hit && !a.Write {
		v.p.bell.Raise()
	}
	v.p.bell.Ring()
}

// Timed tells the policy how long a request took, if the policy is not busy: a sample will do.
func (v *Volume) Timed(a policy.Access, began time.Time) {
	if !v.p.mu.TryLock() {
		return
	}
	defer v.p.mu.Unlock()
	if v.plan.WantsLatency() {
		now := time.Now()
		v.plan.Timed(now, a, now.Sub(began))
	}
}

// CatchUp hands the requests to the policy and the follower, and reports whether there were any since the last call.
func (v *Volume) CatchUp() (busy bool) {
	head := v.ring.head.Load()
	v.Ask(func(*policy.Volume, time.Time) { busy, v.caughtUp = head != v.caughtUp, head })
	if busy {
		v.Follower.Waiting.Raise()
	}
	return busy
}
