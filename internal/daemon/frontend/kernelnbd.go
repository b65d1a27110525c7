package frontend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/nbd"
	"github.com/ssdcached/ssdcached/internal/daemon/nbd/driver"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/udev"
	"github.com/ssdcached/ssdcached/internal/host/users"
)

const (
	nbdPath = "/dev/nbd"
	// labelPrefix is also in 63-ssdcached.rules.
	labelPrefix = "ssdcached-"
	// redialDelay keeps a kernel that hangs up on every socket from making us spin.
	redialDelay = 100 * time.Millisecond
)

// KernelNBD offers volumes as /dev/nbdN, and finds those that were left behind.
type KernelNBD struct {
	Rules udev.Rules
	Log   *slog.Logger
}

func labelOf(owner Owner) string { return fmt.Sprintf("%s%016x", labelPrefix, uint64(owner)) }

// Offer takes over the volume's device, or attaches one.
func (k KernelNBD) Offer(ctx context.Context, v Volume) (Device, error) {
	ctx, cancel := context.WithTimeout(ctx, kernelPatience)
	defer cancel()
	const noLink = "the link in /dev/ssdcached could not be made"
	if err := k.Rules.NameLabel(v.Name, labelOf(v.Owner)); err != nil {
		k.Log.Warn(noLink, "error", err)
	}
	d := &nbdDevice{KernelNBD: k, volume: v, ended: make(chan struct{})}
	d.size.Store(v.Size)
	conn, err := d.attach(ctx)
	if err != nil {
		return nil, err
	}
	var life context.Context
	life, d.stop = context.WithCancel(context.Background())
	go d.serve(life, conn)
	if d.kernel.Started() {
		return d, nil
	}
	// It may have users already, so it is served whatever happens here.
	if err := k.Rules.AnnounceNBD(v.Name, d.kernel.Name()); err != nil {
		k.Log.Warn(noLink, "error", err)
	}
	if err := d.kernel.Start(ctx); err != nil {
		k.Log.Warn("the device's partitions may appear late", "device", d.Address(), "error", err)
	}
	return d, nil
}

func findNBD(owner Owner) (driver.Device, bool, error) {
	found, ok, err := driver.Find(labelOf(owner))
	if err != nil {
		err = fmt.Errorf("can't tell whether a mount waits for the daemon: %w", err)
	}
	return found, ok, err
}

// Find implements Orphans.
func (KernelNBD) Find(_ context.Context, owner Owner) (string, error) {
	found, ok, err := findNBD(owner)
	if !ok {
		return "", err
	}
	return found.Path(), nil
}

// InUse implements Orphans. A device whose server died as it started counts as in use, as a look at it would hang.
func (KernelNBD) InUse(path string) (bool, error) {
	number, err := strconv.Atoi(strings.TrimPrefix(path, nbdPath))
	if err != nil || !(driver.Device{Number: number}).Started() {
		return true, err
	}
	return device.InUse(path)
}

// Remove implements Orphans.
func (k KernelNBD) Remove(ctx context.Context, name string, owner Owner, force bool) error {
	found, ok, err := findNBD(owner)
	if !ok {
		return err
	}
	if force {
		err = found.Disconnect()
	} else {
		err = releaseNBD(ctx, found, k.InUse)
	}
	if err == nil {
		k.Rules.UnnameNBD(name, found.Label, found.Name())
	}
	return err
}

func releaseNBD(ctx context.Context, d driver.Device, inUse func(path string) (bool, error)) error {
	used, err := inUse(d.Path())
	if !used && err == nil {
		err = d.Release(ctx)
	}
	if used || errors.Is(err, driver.ErrOpen) {
		return ErrInUse
	}
	return err
}

// nbdDevice is a /dev/nbdN that this process serves.
type nbdDevice struct {
	KernelNBD
	volume Volume
	kernel driver.Device
	size   atomic.Int64 // the volume's, which the device may have yet to reach

	stop        context.CancelFunc
	ended       chan struct{}
	withdrawing atomic.Bool
}

func (d *nbdDevice) shape() driver.Shape {
	return driver.Shape{Size: d.size.Load(), SectorSize: d.volume.SectorSize, Flags: nbd.Flags}
}

func (d *nbdDevice) attach(ctx context.Context) (net.Conn, error) {
	v := d.volume
	if found, ok, err := findNBD(v.Owner); err != nil {
		return nil, err
	} else if ok {
		d.kernel = found
		if err := clearNames(d.Log, found.Number, "nbd"); err != nil {
			return nil, err
		}
		return found.Reconnect(ctx, d.shape())
	}
	for d.kernel = (driver.Device{Number: v.Number, Label: labelOf(v.Owner)}); ; d.kernel.Number = v.Next(d.kernel.Number) {
		if err := clearNames(d.Log, d.kernel.Number, "nbd"); err != nil {
			return nil, err
		}
		conn, err := d.kernel.Connect(ctx, d.shape())
		if !errors.Is(err, driver.ErrNumberTaken) || v.Next == nil || ctx.Err() != nil {
			return conn, err
		}
	}
}

// serve replaces a socket that either side has given up. The old one's requests have ended by
// then, so none can land on top of what the kernel sends next.
func (d *nbdDevice) serve(ctx context.Context, conn net.Conn) {
	defer close(d.ended)
	v := d.volume
	for {
		// The device may grow under a connection. The kernel keeps requests within it, and the volume checks them again.
		lost := nbd.ServeConn(ctx, conn, nbd.Export{Name: v.Name, Size: math.MaxInt64, SectorSize: v.SectorSize, Backend: v.Requests})
		err := await.Pause(ctx, redialDelay)
		if err == nil {
			conn, err = d.kernel.Reconnect(ctx, d.shape())
		}
		if err != nil {
			if ctx.Err() == nil && (!d.withdrawing.Load() || !errors.Is(err, driver.ErrGone)) {
				v.OnFailure(err)
			}
			return
		}
		d.Log.Warn("the connection to the kernel was made anew. No request is lost", "device", d.Address(), "error", lost)
	}
}

func (d *nbdDevice) Address() string      { return d.kernel.Path() }
func (d *nbdDevice) Number() int          { return d.kernel.Number }
func (d *nbdDevice) InUse() (bool, error) { return device.InUse(d.Address()) }
func (d *nbdDevice) Reprobe() error       { return d.Rules.Reprobe(d.kernel.Name()) }

func (d *nbdDevice) Mounted() (bool, error)   { return device.Held(d.Address()) }
func (d *nbdDevice) Claimed() (bool, error)   { return device.Claimed(d.Address()) }
func (d *nbdDevice) Pools() ([]string, error) { return users.Pools(d.Address()) }

func (d *nbdDevice) MountedAnywhere() bool {
	whole, _ := filepath.Glob("/sys/fs/*/" + d.kernel.Name())
	parts, _ := filepath.Glob("/sys/fs/*/" + d.kernel.Name() + "p*")
	return len(whole)+len(parts) > 0
}

func (d *nbdDevice) Grow(ctx context.Context, size int64) error {
	ctx, cancel := context.WithTimeout(ctx, kernelPatience)
	defer cancel()
	d.size.Store(size)
	return d.kernel.Grow(ctx, size)
}

func (d *nbdDevice) Withdraw(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx)
	d.withdrawing.Store(true)
	if err := releaseNBD(ctx, d.kernel, device.InUse); err != nil {
		d.withdrawing.Store(false)
		return err
	}
	d.Rules.UnnameNBD(d.volume.Name, d.kernel.Label, d.kernel.Name())
	return d.Leave(ctx)
}

func (d *nbdDevice) Leave(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, kernelPatience)
	defer cancel()
	d.stop()
	select {
	case <-d.ended:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("wait for the last requests of %s: %w", d.Address(), context.Cause(ctx))
	}
}
