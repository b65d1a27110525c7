package daemon

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/ssdcached/ssdcached/internal/base/message"
	"github.com/ssdcached/ssdcached/internal/daemon/claim"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
)

// Scrub has the disks of some volumes answer all reads, until End or the end of this process.
type Scrub struct {
	// Devices are the volumes' block devices.
	Devices []string

	options Options
	claim   *claim.Claim
}

// scrubPlan is the volumes that were named, with the rest of their groups: a pool's scrub reads them all.
type scrubPlan struct {
	Volumes []string `json:"volumes"`
	Devices []string `json:"devices"`
}

// BeginScrub returns once the volumes are drained. It needs the running daemon.
func BeginScrub(ctx context.Context, options Options, volumes []string, onDrain func(Progress)) (*Scrub, error) {
	plan, err := planScrubCall.Run(ctx, options, volumes, nil)
	if err != nil {
		return nil, err
	}
	c, err := claim.Make(scrubKind(options.Config.StateDir), plan.Volumes)
	if err != nil {
		return nil, message.Refuse("the scrub cannot be announced to the daemon: %w", err)
	}
	s := &Scrub{plan.Devices, options, c}
	if _, err = beginScrubCall.Run(ctx, options, c.ID(), nil); err == nil {
		_, err = Drain.method.Call(ctx, options.Config.StateDir, DrainRequest{Volumes: plan.Volumes}, onDrain)
	}
	if err != nil {
		s.End()
		return nil, err
	}
	return s, nil
}

// End returns once the daemon has taken note, so that the next request is cached again.
func (s *Scrub) End() {
	s.claim.Close()
	hurry, cancel := context.WithCancel(context.Background())
	cancel() // which bounds the wait for a daemon that does not answer
	_, _ = endScrubCall.method.Call(hurry, s.options.Config.StateDir, s.claim.ID(), nil)
}

func scrubKind(stateDir string) string {
	sum := sha256.Sum256([]byte(control.Canonical(stateDir)))
	return fmt.Sprintf("scrub-%x", sum[:12])
}

var planScrubCall = live("plan-scrub", func(d *Daemon, _ context.Context, refs []string, _ func(control.None)) (plan scrubPlan, _ error) {
	volumes, err := d.findAll(refs)
	if err != nil {
		return plan, err
	}
	for _, v := range d.withGroups(volumes) {
		if v.disk() == nil {
			return plan, message.Refuse("volume %s has no disk at present, so there is nothing to scrub", v.name).Next("See 'ssdcached status'")
		}
		if plan.Volumes = append(plan.Volumes, v.name); isDevicePath(v.front.address()) {
			plan.Devices = append(plan.Devices, v.front.address())
		}
	}
	return plan, nil
})

var beginScrubCall = live("begin-scrub", func(d *Daemon, _ context.Context, id string, _ func(control.None)) (none control.None, _ error) {
	if err := d.scrubs.find(d); !d.scrubs.has(id) {
		return none, message.Refuse("%w", errors.Join(err, fmt.Errorf("the daemon cannot see the scrub's file %s", id))).Next("Run this beside the daemon, as its user")
	}
	return none, nil
})

var endScrubCall = live("end-scrub", func(d *Daemon, _ context.Context, id string, _ func(control.None)) (none control.None, _ error) {
	d.scrubs.end(id)
	return none, nil
})

// scrubs keeps volumes in a scrub for as long as a claim names them.
type scrubs struct {
	finding sync.Mutex
	ends    sync.Map // by the claim's id: a func() that ends its scrub
}

// find takes up the claims that are new to this daemon.
func (s *scrubs) find(d *Daemon) error {
	s.finding.Lock()
	defer s.finding.Unlock()
	claims, err := claim.Find(scrubKind(d.config.Load().StateDir), s.has)
	for _, c := range claims {
		var ends []func()
		for _, name := range c.Words {
			if v := d.named(name); v != nil {
				ends = append(ends, v.engine.BeginScrub())
			}
		}
		d.log.Info("a scrub is running, so the disks answer all reads", "volumes", c.Words)
		s.ends.Store(c.ID(), sync.OnceFunc(func() {
			for _, end := range ends {
				end()
			}
			d.log.Info("a scrub has ended", "volumes", c.Words)
		}))
		go func() { // no worker, as the daemon may stop first
			d.warnIf(c.AwaitEnd(), "a scrub cannot be waited for, so the cache answers its reads")
			c.Close()
			s.end(c.ID())
			s.ends.Delete(c.ID())
		}()
	}
	return err
}

func (s *scrubs) has(id string) bool {
	_, has := s.ends.Load(id)
	return has
}

func (s *scrubs) end(id string) {
	if end, ok := s.ends.Load(id); ok {
		end.(func())()
	}
}
