package daemon

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/uevent"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

const (
	// No uevent tells of a file that appears, of a disk that is unmounted, or of a volume's last user leaving.
	connectInterval = 15 * time.Second
	detachInterval  = 2 * time.Second
)

// bringUp connects the volume and serves it. The caller holds admin.
func (v *volume) bringUp(ctx context.Context, choice DiskChoice) error {
	d, had := v.d, v.link.Load() != nil
	err := v.connect(ctx, choice)
	if err != nil {
		// A mounted filesystem is better off with hits than with waiting, unless the cache may be
		// out of date, or a mistake that is quickly mended would turn its misses into errors.
		betterWait := needsChoice(err) || errors.Is(err, device.ErrBusy) || choice.Path != ""
		if d.serving && d.nbd == nil && !betterWait && v.servedAt() == "" && v.waiting(ctx) {
			return errors.Join(err, v.expose(ctx))
		}
		return err
	}
	if !d.serving {
		return nil
	}
	if path := v.link.Load().file.Path(); !had {
		d.workers.Go(func() { d.warnIf(d.udev.Hide(v.name, path), "the bare disk is not hidden") })
		if v.servedAt() != "" {
			d.log.Info("the disk is back", "volume", v.name, "disk", path)
		}
		if v.ublk != nil {
			d.warnIf(d.udev.Reprobe(v.ublk.Number()), "udev was not told to look at the volume again")
		}
	}
	if v.detaching() && !v.waiting(ctx) {
		return nil // a new user would hold up the detach
	}
	return v.expose(ctx)
}

// supervise follows the volume's disk as it goes and returns, and completes a detach that had to wait.
func (v *volume) supervise() {
	ctx, cancel := context.WithCancel(v.d.life)
	defer cancel()
	v.d.workers.Go(func() { v.keepTap(ctx) })
	for {
		var retry <-chan time.Time
		if v.link.Load() == nil || v.servedAt() == "" {
			retry = time.After(connectInterval)
		}
		if v.detaching() {
			retry = time.After(detachInterval)
		}
		select {
		case <-ctx.Done():
			return
		case <-v.look:
		case <-retry:
		}
		if !v.tend(ctx) || await.Pause(ctx, 100*time.Millisecond) != nil {
			return
		}
	}
}

// tend reports whether the volume is still attached.
func (v *volume) tend(ctx context.Context) bool {
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.removed || v.halfRemoved != nil || ctx.Err() != nil {
		return false
	}
	if l := v.link.Load(); l != nil && l.vanished() {
		v.d.log.Error("the disk has vanished. Hits are still served, and dirty data is kept until it returns", "volume", v.name, "disk", l.file.Path())
		v.disconnect()
	}
	v.mu.Lock()
	before := v.problem
	v.mu.Unlock()
	// Each look at a changed disk would keep it awake.
	if !needsChoice(before) {
		if err := v.bringUp(ctx, DiskChoice{}); err != nil && ctx.Err() == nil && (before == nil || cause(before) != cause(err)) {
			v.d.log.Warn(err.Error())
		}
	}
	if v.detaching() {
		if err := v.remove(ctx, false); err != nil && !errors.Is(err, ublk.ErrInUse) && v.link.Load() != nil {
			v.setProblem(err)
		}
	}
	return !v.removed
}

// cause leaves out the figures and advice that follow the first sentence.
func cause(err error) string {
	first, _, _ := strings.Cut(err.Error(), ". ")
	return first
}

func (d *Daemon) followUevents(listener *uevent.Listener) {
	defer context.AfterFunc(d.life, func() { _ = listener.Close() })()
	for {
		event, err := listener.Next()
		if err != nil {
			if !errors.Is(err, fs.ErrClosed) {
				d.log.Warn("uevents can no longer be read, so a returning disk is found later", "error", err)
			}
			return
		}
		if !strings.HasPrefix(event.Name, "ublk") {
			for _, v := range d.list() {
				v.look.Raise()
			}
		}
	}
}
