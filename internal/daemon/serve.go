package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/advice"
	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/metrics"
	"github.com/ssdcached/ssdcached/internal/nbd"
	"github.com/ssdcached/ssdcached/internal/uevent"
	"github.com/ssdcached/ssdcached/internal/units"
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
	// Reload reads the configuration again, for each signal on Hangups.
	Reload  func() (*config.Config, error)
	Hangups <-chan os.Signal
	// Handovers ends the daemon without a drain, and leaves its block devices to the next.
	Handovers <-chan os.Signal
	// Impatience is called as the stop begins. Its context ending gives up the drain.
	Impatience func() context.Context
}

// Serve offers the cache's volumes until ctx ends or a handover is asked for.
func Serve(ctx context.Context, options ServeOptions) error {
	systemd := startNotifier()
	defer systemd.close()
	c := options.Config
	server, err := control.Listen(c.StateDir)
	if errors.Is(err, control.ErrRunning) {
		return fmt.Errorf("%w for %s. Nothing was changed. See 'ssdcached status', or give a second cache its own --state-dir", err, c.StateDir)
	} else if err != nil {
		return fmt.Errorf("the control socket cannot be made: %w. Nothing was changed", err)
	}
	defer server.Close()

	s, err := locate(ctx, options.Options, access{patience: claimPatience, settle: true})
	if err != nil {
		return err
	}
	kernel, err := chooseKernel(ctx, options.Options)
	if err != nil {
		s.close()
		return err
	}
	scrapes, err := checkPlace(ctx, s, options.Options)
	if err != nil {
		s.close()
		return err
	}
	if scrapes != nil {
		defer scrapes.Close()
	}
	d, err := open(ctx, s, options.Options)
	if err != nil {
		return err
	}
	d.version, d.control, d.registry = options.Version, server, metrics.NewRegistry(d.snapshot)
	d.settleMemory()
	d.useFrontend(kernel)
	d.listen()
	if err = d.start(ctx, options.Disk, systemd.present); err == nil {
		err = d.listenForNBD()
	}
	if err != nil {
		return errors.Join(err, d.stop(context.Background(), keepDirty, systemd))
	}
	if scrapes != nil {
		d.metricsAddress = scrapes.Addr().String()
		web := metrics.NewServer(d.registry, func() bool { return d.config.Load().Pprof })
		defer web.Close()
		go func() { _ = web.Serve(scrapes) }() // it ends with Close
	}
	server.Serve()
	d.log.Info("ready", "cache", s.path, "size", units.Size(s.header.Capacity), "metrics", d.metricsAddress)
	systemd.ready(d.summary)
	return d.run(ctx, options, systemd)
}

// checkPlace refuses what would fail later, and takes the metrics' address.
func checkPlace(ctx context.Context, s *site, options Options) (net.Listener, error) {
	c := options.Config
	for _, info := range s.header.Volumes {
		if err := s.refuseStateOnVolume(ctx, info); err != nil {
			return nil, err
		}
	}
	if !s.ssd.Direct() {
		options.Log.Warn("the cache's filesystem has no direct I/O, so its data also takes up memory", "cache", s.path)
	}
	if c.Listen == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", c.Listen)
	if err != nil && (c.Listen == config.DefaultListen || errors.Is(err, syscall.EADDRNOTAVAIL) && os.Getenv(notifySocket) != "") {
		options.Log.Warn("there are no metrics; choose another address with --listen", "error", err)
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("the metrics cannot be served: %w. Nothing was changed. Choose another address with --listen, or 'off'", err)
	}
	return listener, nil
}

func (s *site) refuseStateOnVolume(ctx context.Context, info cache.VolumeInfo) error {
	var on bool
	path, err := s.orphans.Find(ctx, ownerOf(s.key, info.ID))
	if path != "" {
		on, err = s.liesOn(s.stateDir.Path(), path)
	}
	switch {
	case err != nil:
		return fmt.Errorf("%w. Nothing was changed", err)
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
			_ = v.CheckDisk() // a loss becomes the volume's problem
		}
		return d.status(), nil
	})
	for _, offer := range handlers {
		offer(d)
	}
	health.Handle(d.control, d.monitored)
	d.registry.MustRegister(health.Collector(d.monitored))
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
	d.serving, d.profile = true, advice.NewCollector(d.site.header.SetSize, d.site.header.Capacity, time.Now())
	d.planNumbers()
	if !d.recordIsAnothers.Load() {
		d.warnIf(d.site.rules.KeepOnly(d.names()), "old udev rules could not be removed")
	}
	d.saveAll(false)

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
	d.workers.Go(d.keepState)
	d.eraseInBackground()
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
	return v.served() != nil || errors.Is(v.now().why, errDiskAbsent) && isDevicePath(v.Info().Path)
}

func (d *Daemon) listenForNBD() error {
	if d.nbd == nil {
		return nil
	}
	listener, err := nbd.Listen(d.config.Load().NBD)
	if err != nil {
		return fmt.Errorf("%w. No data is at risk", err)
	}
	d.nbdListener = listener
	go func() {
		if err := d.nbd.Serve(listener); err != nil && d.life.Err() == nil {
			d.fail(fmt.Errorf("the NBD socket failed: %w. No write is lost. Run 'ssdcached serve' again", err))
		}
	}()
	return nil
}

// fail ends the daemon, so that another can take over.
func (d *Daemon) fail(err error) {
	select {
	case d.fatal <- err:
	default:
	}
}

func (d *Daemon) run(ctx context.Context, options ServeOptions, systemd *notifier) error {
	for {
		select {
		case <-options.Hangups:
			d.reload(options.Reload)
		case <-options.Handovers:
			return d.stop(context.Background(), handOver, systemd)
		case err := <-d.fatal:
			return errors.Join(err, d.stop(context.Background(), handOver, systemd))
		case <-ctx.Done():
			if d.config.Load().KeepDirty {
				return d.stop(context.Background(), keepDirty, systemd)
			}
			return d.stop(options.Impatience(), drainFirst, systemd)
		}
	}
}

func (d *Daemon) reload(read func() (*config.Config, error)) {
	next, err := read()
	if err != nil {
		d.log.Error("the configuration was not reloaded, and nothing was changed", "error", err)
		return
	}
	old := d.config.Swap(next)
	if next.Cache != old.Cache || next.StateDir != old.StateDir || next.Listen != old.Listen || next.NBD != old.NBD {
		d.log.Warn("a change to cache, state-dir, listen or nbd takes effect at the next start")
	}
	d.cache.SetFillBudget(next.FillBudget)
	for _, v := range d.list() {
		before, after := old.Overrides(v.name), next.Overrides(v.name)
		v.mu.Lock()
		for key := range v.live {
			if before[key] != after[key] {
				delete(v.live, key)
			}
		}
		v.mu.Unlock()
		v.configure()
		d.workers.Go(func() { d.warnIf(v.configureDrives(), "the drives keep their power method") })
		v.look.Raise()
	}
	d.regroup()
	d.workers.Go(d.attachListed)
	d.log.Info("the configuration was reloaded")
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
