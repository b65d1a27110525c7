package frontend

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/daemon/nbd/driver"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/udev"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

// kind is one of the kernel's ways to have a block device served.
type kind interface {
	Offer(ctx context.Context, v Volume) (Device, error)
	Orphans
}

// Kernel offers volumes as block devices: ublk's if it can, and otherwise NBD's. It finds orphans of both kinds.
type Kernel struct {
	ublk, nbd kind
	// NoUblk is why new devices are NBD's, or nil.
	NoUblk error
}

// NewKernel does no I/O. Call Prepare before Offer.
func NewKernel(rules udev.Rules, log *slog.Logger) *Kernel {
	return &Kernel{ublk: Ublk{Rules: rules, Log: log}, nbd: KernelNBD{Rules: rules, Log: log}}
}

// Prepare chooses the kind of new devices, and loads its module.
func (k *Kernel) Prepare(ctx context.Context) error {
	const instead = "or serve other programs with 'ssdcached serve --nbd SOCKET'"
	if k.NoUblk = ublk.Probe(); k.NoUblk == nil {
		return nil
	}
	if os.Geteuid() != 0 {
		return errors.New("only root can make a block device. Nothing was changed. Run this as root, " + instead)
	}
	if loadModule(ctx, "ublk_drv") {
		if k.NoUblk = ublk.Probe(); k.NoUblk == nil {
			return nil
		}
	}
	err := driver.Probe()
	if errors.Is(err, fs.ErrNotExist) && loadModule(ctx, "nbd") {
		err = driver.Probe()
	}
	if err != nil {
		return message.Refuse("%w. NBD can't take its place: %w", k.NoUblk, err).Next("Run 'modprobe ublk_drv' or 'modprobe nbd' on the host, %s", instead)
	}
	return nil
}

// IsVolume reports whether the kernel's name for a device is that of a volume or its partition. Any ublk device passes for one.
func IsVolume(name string) bool {
	disk, _, _ := strings.Cut(name, "p")
	return strings.HasPrefix(name, "ublk") || strings.HasPrefix(sysfs.Host.Read("sys/block", disk, "backend"), labelPrefix)
}

// loadModule fails in the service, which may load none and has systemd do it.
func loadModule(ctx context.Context, name string) bool {
	program, err := exec.LookPath("modprobe")
	if err != nil {
		program = "/sbin/modprobe"
	}
	return exec.CommandContext(ctx, program, "-q", name).Run() == nil
}

// Resumes is true: the kernel holds the requests of either kind of device until a daemon takes it over.
func (*Kernel) Resumes() bool { return true }

// Offer keeps to the kind of device that the volume's users wait on, if it has one.
func (k *Kernel) Offer(ctx context.Context, v Volume) (Device, error) {
	chosen, _, err := k.find(ctx, v.Owner)
	switch {
	case err != nil:
		return nil, err
	case chosen != nil:
	case k.NoUblk == nil:
		chosen = k.ublk
	default:
		chosen = k.nbd
	}
	return chosen.Offer(ctx, v)
}

func (k *Kernel) find(ctx context.Context, owner Owner) (kind, string, error) {
	for _, each := range []kind{k.nbd, k.ublk} {
		if path, err := each.Find(ctx, owner); path != "" || err != nil {
			return each, path, err
		}
	}
	return nil, "", nil
}

// Find implements Orphans.
func (k *Kernel) Find(ctx context.Context, owner Owner) (string, error) {
	_, path, err := k.find(ctx, owner)
	return path, err
}

// InUse implements Orphans.
func (k *Kernel) InUse(path string) (bool, error) {
	if strings.HasPrefix(path, nbdPath) {
		return k.nbd.InUse(path)
	}
	return k.ublk.InUse(path)
}

// Remove implements Orphans.
func (k *Kernel) Remove(ctx context.Context, name string, owner Owner, force bool) error {
	if err := k.nbd.Remove(ctx, name, owner, force); err != nil {
		return err
	}
	return k.ublk.Remove(ctx, name, owner, force)
}
