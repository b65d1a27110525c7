package daemon

// A device that waits for a daemon would hang the end of a shutdown, where systemd and the kernel flush everything
// that is left. So no device may wait by then. Three steps see to it, each for what the one before left over:
//
//  1. The daemon lets its volumes be unmounted, takes down the idle devices on them, and stops as ever.
//  2. A last daemon, which systemd does not kill, serves what is still in use until the power goes.
//  3. A device that can't be served is deleted, so that its requests fail.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/stack"
	"github.com/ssdcached/ssdcached/internal/host/systemctl"
)

const (
	releaseInterval = 250 * time.Millisecond
	// releasePatience bounds the wait for other units, and dismantlePatience that for a stacked device that hangs.
	releasePatience   = 90 * time.Second
	dismantlePatience = 20 * time.Second
	// dismantleTries outlast udev, which opens a device for a moment after each change.
	dismantleTries = 6

	// idleLooks in a row that find systemd with nothing else to do show that it will not stop a daemon.
	idleLooks   = 3
	lookEvery   = 8 // intervals
	lastDaemons = 2 // are tried, at most

	shutdownUnit = "ssdcached-shutdown.service"
	mayHang      = "a power-off may hang while a volume is in use"
)

// shutdown sees a daemon through the end of a power-off.
type shutdown struct {
	d      *Daemon
	brief  *briefFile // or nil
	isLast bool       // it is the last daemon
}

// prepare comes before any volume is served.
func (s *shutdown) prepare(options ServeOptions) {
	var err error
	s.brief, err = openBrief(s.d.site.deviceKey())
	s.d.warnIf(err, mayHang)
	if s.isLast = options.drained != nil; s.isLast {
		s.holdNoWrites()
	}
}

// makeWay lets a last daemon start. The cache is closed.
func (s *shutdown) makeWay() {
	if s.brief != nil {
		s.d.control.Close()
		_ = s.brief.file.Close()
	}
}

// heldDevices lists the block devices that are, or may be, in use.
func (s *shutdown) heldDevices(ctx context.Context) (paths []string) {
	for _, v := range s.d.list() {
		served := v.front.served()
		if _, isBlock := served.(frontend.Block); isBlock && v.front.mayBeInUse(ctx) {
			paths = append(paths, served.Address())
		}
	}
	return paths
}

// awaitRelease reports whether the volumes' users have let go. systemd orders our stop only after the unmounts of
// the volumes themselves, and leaves most stacked devices up.
func (s *shutdown) awaitRelease(ctx context.Context) bool {
	deadline := time.Now().Add(releasePatience)
	for tries := 0; len(s.heldDevices(ctx)) > 0; {
		if tries == dismantleTries {
			return false
		}
		if time.Now().After(deadline) || !othersAreStopping(ctx) {
			if tries++; !s.dismantle(ctx) {
				return false
			}
		}
		if await.Pause(ctx, releaseInterval) != nil {
			return false
		}
	}
	return true
}

func othersAreStopping(ctx context.Context) bool {
	busy, _ := systemctl.Busy(ctx) // without systemd there is nobody to wait for
	return slices.ContainsFunc(busy, func(unit string) bool {
		return !strings.HasPrefix(unit, "ssdcached") && !strings.HasSuffix(unit, ".device")
	})
}

// dismantle takes down what is idle on the volumes. It returns false if it gave up waiting.
func (s *shutdown) dismantle(ctx context.Context) bool {
	held, done := s.heldDevices(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for _, path := range held {
			stack.Dismantle(path)
		}
	}()
	select {
	case <-done:
		return true
	case <-time.After(dismantlePatience):
		return false
	}
}

// stopWhenAsked is the stop for SIGTERM, which may be part of a shutdown.
func (s *shutdown) stopWhenAsked(options ServeOptions, systemd *notifier) error {
	d := s.d
	ctx, kind := context.Background(), keepDirty
	if !d.config.Load().KeepDirty {
		ctx, kind = options.Impatience(), drainFirst
	}
	s.writeBrief()
	switch {
	case s.brief == nil || len(s.heldDevices(ctx)) == 0:
	case systemctl.Finalizing():
		// After 'poweroff --force' no unit is stopped, and a drain of ours would be cut short by SIGKILL.
		err := d.stop(ctx, handOver, systemd)
		s.makeWay()
		return errors.Join(err, startSuccessor(ctx, s.brief.path, d.log))
	case systemctl.Stopping(ctx):
		systemd.stopping()
		s.awaitRelease(ctx)
	}
	return d.stop(ctx, kind, systemd)
}

// FinishShutdown returns once no device of any cache waits for a daemon. It does nothing unless the machine is going down.
func FinishShutdown(ctx context.Context, log *slog.Logger) error {
	if !systemctl.Stopping(ctx) {
		return nil
	}
	paths := briefs()
	outcomes := make(chan error)
	for _, path := range paths {
		go func() {
			if awaitDaemon(ctx, path) {
				outcomes <- startSuccessor(ctx, path, log)
			} else {
				outcomes <- nil
			}
		}()
	}
	var err error
	for range paths {
		err = errors.Join(err, <-outcomes)
	}
	return err
}

// awaitDaemon reports whether a brief's daemon has ended. One that no unit stops gets its signal when the units are
// gone, and then finds its own successor.
func awaitDaemon(ctx context.Context, path string) bool {
	for round, idle := 1, 0; daemonRuns(path); round++ {
		if round%lookEvery == 0 {
			busy, _ := systemctl.Busy(ctx)
			if idle++; slices.ContainsFunc(busy, func(unit string) bool { return unit != shutdownUnit }) {
				idle = 0
			}
		}
		if idle == idleLooks || await.Pause(ctx, releaseInterval) != nil {
			return false
		}
	}
	return true
}

// startSuccessor starts a last daemon if a device of the brief's cache waits.
func startSuccessor(ctx context.Context, path string, log *slog.Logger) error {
	w, err := readBrief(path)
	if err != nil {
		return err
	}
	sys := hostSystem(w.StateDir, log)
	waits := func(v briefVolume) bool {
		device, err := sys.orphans.Find(ctx, v.Owner)
		return device != "" || err != nil
	}
	for range lastDaemons {
		if !slices.ContainsFunc(w.Volumes, waits) || startLastDaemon(path) {
			return nil
		}
	}
	for _, v := range w.Volumes {
		if waits(v) {
			err = errors.Join(err, sys.giveUpDevice(ctx, v.Name, v.Owner, log))
		}
	}
	return err
}

func (sys *system) giveUpDevice(ctx context.Context, name string, owner frontend.Owner, log *slog.Logger) error {
	log.Error("the volume cannot be served, so its last requests fail. What was flushed is safe, as after a power cut", "volume", name)
	return sys.removeOrphan(ctx, name, owner, true)
}

// startLastDaemon reports whether it serves. It returns once that has drained, or has ended.
func startLastDaemon(briefPath string) bool {
	program, err := os.Executable()
	if err != nil {
		return false
	}
	heard, told, err := os.Pipe()
	if err != nil {
		return false
	}
	defer heard.Close()
	cmd := &exec.Cmd{
		// systemd spares a process whose name begins with @: https://systemd.io/ROOT_STORAGE_DAEMONS/
		Path: program, Args: []string{"@ssdcached", "system", "serve-last", briefPath}, Dir: "/",
		Env:    slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, notifySocket+"=") }),
		Stdout: told, Stderr: os.Stderr, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = cmd.Start()
	if _ = told.Close(); err != nil {
		return false
	}
	if _, err := fmt.Fscanln(heard, new(string)); err == nil {
		return true
	}
	_ = cmd.Wait() // it has logged why
	return false
}
