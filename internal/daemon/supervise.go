package daemon

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/uevent"
)

const (
	// No uevent tells of a file that appears, of a disk that is unmounted, or of a volume's last user leaving.
	connectInterval = 15 * time.Second
	detachInterval  = 2 * time.Second
	// At the start, devices appear in order, so a script can wait for the last. A slow disk is not waited for longer than this.
	orderPatience = 3 * time.Second
)

// bringUp connects the volume and serves it. The caller holds admin.
func (v *volume) bringUp(ctx context.Context, try attempt) error {
	d, had := v.d, v.disk()
	if err := v.connect(ctx, try); err != nil {
		if !d.serving || !d.frontend.Resumes() || v.front.served() != nil || try.Path != "" || !v.hitsBeatWaiting(err) {
			return err
		}
		if orphan, failure := v.front.orphan(ctx); orphan == "" {
			return errors.Join(err, failure)
		}
		return errors.Join(err, v.front.expose(ctx))
	}
	if !d.serving {
		return nil
	}
	if l, served := v.disk(), v.front.served(); l != nil && l != had && served != nil {
		d.log.Info("the disk is back", "volume", v.name, "disk", l.file.Path())
		d.warnIf(served.Reprobe(), "udev was not told to look at the volume again")
	}
	if v.now().goal == leave || d.shutdown.isLast {
		if orphan, err := v.front.orphan(ctx); orphan == "" {
			return err // a new user would hold up the detach, or the shutdown
		}
	}
	if try.after != nil {
		select {
		case <-try.after:
		case <-time.After(orderPatience):
		}
	}
	return v.front.expose(ctx)
}

// hitsBeatWaiting reports whether to resume a waiting mount although the disk could not be connected. Its hits
// would then be served, and its misses fail. That is right if the disk is gone or dead. It is wrong if the cache
// may be stale or is a stand-in, or if the disk is merely busy or misnamed, which an admin can mend under the mount.
func (v *volume) hitsBeatWaiting(failure error) bool {
	refusal, _ := errors.AsType[refusalError](failure)
	return !v.inDoubt() && v.d.site.away == nil && (errors.Is(failure, errDiskAbsent) || refusal.cause == identity.Stranger || errors.Is(failure, syscall.EIO))
}

// supervise follows the volume's disk as it goes and returns, and completes a detach that had to wait.
func (v *volume) supervise() {
	ctx, cancel := context.WithCancel(v.d.life)
	defer cancel()
	v.d.workers.Go(func() { v.tap.run(ctx) })
	v.d.workers.Go(func() { v.usage.follow(ctx) })
	v.d.workers.Go(func() { v.growth.watch(ctx) })
	v.d.workers.Go(func() { v.losses.follow(ctx) })
	for {
		var retry <-chan time.Time
		if now := v.now(); now.goal == leave {
			retry = time.After(detachInterval)
		} else if now.stage != online || v.front.served() == nil {
			retry = time.After(connectInterval)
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
	before := v.now()
	if before.over() || ctx.Err() != nil {
		return false
	}
	if err := v.bringUp(ctx, attempt{unasked: true}); err != nil && ctx.Err() == nil && (before.why == nil || before.stage == lost || !sameTrouble(before.why, err)) {
		v.d.log.Warn(err.Error())
	}
	v.followContentsIfUp(ctx)
	if v.now().goal == leave && v.disk() != nil && v.d.site.away == nil {
		if err := v.remove(ctx, false); err == nil {
			v.d.eraseInBackground()
		} else if !errors.Is(err, frontend.ErrInUse) {
			v.report(err)
		}
	}
	return !v.now().over()
}

// sameTrouble reports whether two failures to connect are of one kind, whatever their figures.
func sameTrouble(a, b error) bool {
	first, _ := errors.AsType[refusalError](a)
	second, _ := errors.AsType[refusalError](b)
	differs := func(kind error) bool { return errors.Is(a, kind) != errors.Is(b, kind) }
	return first.cause == second.cause && !slices.ContainsFunc([]error{errDiskAbsent, device.ErrBusy, syscall.EIO}, differs)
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
		if !frontend.IsVolume(event.Name) {
			for _, v := range d.list() {
				v.look.Raise()
				v.usage.changed.Raise()
			}
		}
	}
}
