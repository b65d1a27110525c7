package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/host/uevent"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// startPatience is how long one slow disk may hold up the start. It joins later.
const startPatience = time.Minute

// ServeOptions are what Serve needs beside the cache.
type ServeOptions struct {
	Options
	Version string
	// Disk is for the volume that its path names, or for all if it has none.
	Disk DiskChoice
	// Broken, unless nil, is why Config is the last good one and not the file.
	Broken error
	// Reload reads the configuration again, for each signal on Hangups.
	Reload  func() (*config.Config, error)
	Hangups <-chan os.Signal
	// Handovers ends the daemon without a drain, and leaves its block devices to the next.
	Handovers <-chan os.Signal
	// Impatience is called as the stop begins. Its context ending gives up the drain.
	Impatience func() context.Context

	drained func() // makes it the last daemon of a shutdown
}

// Serve offers the cache's volumes until ctx ends or a handover is asked for.
func Serve(ctx context.Context, options ServeOptions) error {
	systemd := startNotifier()
	defer systemd.close()
	c := options.Config
	server, err := control.Listen(c.StateDir)
	if errors.Is(err, control.ErrRunning) {
		return message.Refuse("%w for %s", err, c.StateDir).Next("See 'ssdcached status', or give a second cache its own --state-dir")
	} else if err != nil {
		return message.Refuse("the control socket cannot be made: %w", err)
	}
	defer server.Close()

	s, err := locateToServe(ctx, options.Options, systemd.present)
	if err != nil {
		return err
	}
	kernel, err := chooseKernel(ctx, options.Options)
	if err != nil {
		s.close()
		return err
	}
	if err := checkPlace(ctx, s, options.Options); err != nil {
		s.close()
		return err
	}
	d, err := open(ctx, s, options.Options)
	if err != nil {
		return err
	}
	d.scrapes.version, d.control = options.Version, server
	d.shutdown.prepare(options)
	defer func() { d.shutdown.makeWay() }()
	d.useFrontend(kernel)
	d.noteConfig(options.Broken)
	for begin := d.begin; ; begin = d.mover.resume {
		next, err := d.serveCache(ctx, options, systemd, begin)
		if next == nil {
			return err
		}
		d = next
	}
}

// begin starts the first Daemon of a process.
func (d *Daemon) begin(ctx context.Context, choice DiskChoice, isService bool) error {
	if err := d.start(ctx, choice, isService); err != nil {
		return err
	}
	return d.socket.listen()
}

// serveCache lasts until the process is to end, or returns the Daemon that a replacement of the cache has left.
func (d *Daemon) serveCache(ctx context.Context, options ServeOptions, systemd *notifier, begin func(context.Context, DiskChoice, bool) error) (*Daemon, error) {
	d.scrapes.registry = metrics.NewRegistry(d.snapshot)
	fitHeap()
	if d.socket.server == nil && !d.shutdown.isLast {
		d.guardMachine()
	}
	d.listen()
	d.warnIf(d.scrubs.find(d), "a scrub that is running may be answered by the cache")
	if err := begin(ctx, options.Disk, systemd.present); err != nil {
		return nil, errors.Join(err, d.stop(context.Background(), keepDirty, systemd))
	}
	if address := options.Config.Listen; address != "" {
		defer d.scrapes.start(address, metrics.NewServer(d.scrapes.registry, d.statusPage(), func() bool { return d.config.Load().Pprof }), d.log)()
	}
	d.control.Serve()
	d.log.Info("ready", "cache", d.site.path, "size", units.Size(d.site.header.Capacity), "metrics", orEmpty(d.scrapes.address.Load()))
	systemd.ready(d.summary)
	if !d.shutdown.isLast {
		go d.watchWear()
	}
	if d.socket.server == nil && !d.shutdown.isLast {
		d.workers.Go(d.files.superviseWatcher)
	}
	return d.run(ctx, options, systemd)
}

// checkPlace refuses what would fail later.
func checkPlace(ctx context.Context, s *site, options Options) error {
	for _, info := range s.header.Volumes {
		if err := s.refuseStateOnVolume(ctx, info); err != nil {
			return err
		}
	}
	if s.away == nil && !s.ssd.Direct() {
		options.Log.Warn("the cache's filesystem has no direct I/O, so its data also takes up memory", "cache", s.path)
	}
	return nil
}

func (s *site) refuseStateOnVolume(ctx context.Context, info cache.VolumeInfo) error {
	var on bool
	path, err := s.orphans.Find(ctx, ownerOf(s.deviceKey(), info.ID))
	if path != "" {
		on, err = s.liesOn(s.stateDir.Path(), path)
	}
	switch {
	case err != nil:
		return message.Refuse("%w", err)
	case on:
		return fmt.Errorf("the state directory %s is on the volume %s, so the daemon would wait for itself. Name another with --state-dir", s.stateDir.Path(), path)
	}
	return nil
}

// listen has the daemon hear of devices that come and go, and readies its answers to commands.
func (d *Daemon) listen() {
	if listener, err := uevent.Listen(); err == nil {
		d.workers.Go(func() { d.followUevents(listener) })
	} else {
		d.log.Warn("uevents cannot be read, so a returning disk is found later", "error", err)
	}
	d.workers.Go(d.followMounts)
	statusMethod.Handle(d.control, func(context.Context, control.None, func(control.None)) (control.Status, error) {
		for _, v := range d.list() {
			_ = v.engine.CheckDisk() // a loss becomes the volume's problem
		}
		return d.status(), nil
	})
	for _, offer := range handlers {
		offer(d)
	}
	d.offerHealthCalls()
	replaceCall.Handle(d.control, d.mover.replace)
	d.scrapes.registry.MustRegister(health.Collector(d.monitored))
}

// start serves the volumes whose disks are present. If none can be served and only the user can mend that, it fails,
// unless the daemon is a service: that would only be restarted, and is more use running and saying what is wrong.
func (d *Daemon) start(ctx context.Context, choice DiskChoice, isService bool) error {
	var chosen *volume
	if choice.Path != "" {
		var err error
		if chosen, err = d.assign(choice.Path, d.list()); err != nil {
			return err
		}
	}
	d.serving, d.profile = true, reuse.NewCollector(d.site.header.SetSize, d.site.header.Capacity, time.Now())
	d.planNumbers()
	if !d.keeper.recordIsAnothers.Load() {
		d.warnIf(d.site.rules.KeepOnly(d.names()), "old udev rules could not be removed")
	}
	d.keeper.saveAll(false)

	volumes := d.list()
	outcomes := make(chan error, len(volumes))
	var previous chan struct{}
	for _, v := range volumes {
		own, after, tried := choice, previous, make(chan struct{})
		previous = tried
		if chosen != nil && v != chosen {
			own = DiskChoice{}
		}
		v.admin.Lock()
		d.workers.Go(func() {
			err := v.bringUp(d.life, attempt{DiskChoice: own, after: after})
			close(tried)
			v.admin.Unlock()
			outcomes <- err
			if v.now().goal == leave {
				v.look.Raise()
			}
			v.supervise()
		})
	}
	failures := gather(ctx, outcomes, len(volumes))
	if hopeless := !slices.ContainsFunc(volumes, (*volume).hasProspects); hopeless && len(failures) > 0 && len(failures) == len(volumes) && !isService {
		return errors.Join(failures...)
	}
	for _, err := range failures {
		d.log.Warn(err.Error())
	}
	d.attachListed()
	d.workers.Go(d.keeper.run)
	d.eraseInBackground()
	if d.site.away != nil {
		d.log.Warn(d.absenceProblem())
		d.workers.Go(func() { d.awaitSSD(isService && d.frontend.Resumes()) })
	}
	return nil
}

func gather(ctx context.Context, outcomes <-chan error, count int) (failures []error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	for range count {
		select {
		case err := <-outcomes:
			if err != nil {
				failures = append(failures, err)
			}
		case <-ctx.Done():
			return failures
		}
	}
	return failures
}

// hasProspects reports whether the volume is served, or waits for a drive that may yet be plugged in.
func (v *volume) hasProspects() bool {
	return v.front.served() != nil || errors.Is(v.now().why, errDiskAbsent) && isDevicePath(v.engine.Info().Path)
}

// fail ends the daemon, so that another can take over.
func (d *Daemon) fail(err error) { d.fatal.raise(err) }

// failure keeps the first error.
type failure chan error

func (f failure) raise(err error) {
	select {
	case f <- err:
	default:
	}
}

func (d *Daemon) run(ctx context.Context, options ServeOptions, systemd *notifier) (next *Daemon, _ error) {
	if d.shutdown.isLast {
		return nil, d.shutdown.runLast(ctx, options, systemd)
	}
	for {
		select {
		case <-options.Hangups:
			d.reload(options.Reload)
		case r := <-d.mover.ready:
			return r.switchOver()
		case <-options.Handovers:
			return nil, d.stop(context.Background(), handOver, systemd)
		case err := <-d.fatal:
			return nil, errors.Join(err, d.stop(context.Background(), handOver, systemd))
		case <-ctx.Done():
			if !systemd.present { // whoever starts the next daemon can be told of a broken file
				defer d.config.Load().Forget()
			}
			return nil, d.shutdown.stopWhenAsked(options, systemd)
		}
	}
}

// summary is the status in one line.
func (d *Daemon) summary() string {
	var parts []string
	for _, v := range d.status().Volumes {
		part := fmt.Sprintf("%s: %s, %v dirty", v.Name, v.Power.State, units.Size(v.DirtyBytes))
		if len(v.Problems) > 0 {
			part = v.Name + " needs attention (see 'ssdcached status')"
		}
		parts = append(parts, part)
	}
	if len(parts) == 0 {
		return "no volumes"
	}
	return strings.Join(parts, "; ")
}
