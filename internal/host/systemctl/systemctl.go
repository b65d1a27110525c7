// Package systemctl asks systemd how far the machine has got with starting or stopping.
package systemctl

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
)

const (
	patience     = 30 * time.Second
	lookInterval = 200 * time.Millisecond
)

// Booted reports whether systemd runs this machine.
func Booted() bool {
	_, err := os.Lstat("/run/systemd/system")
	return err == nil
}

// Has reports whether systemd runs the machine at root, and has a unit that is not masked.
func Has(root, unit string) bool {
	if _, err := os.Lstat(filepath.Join(root, "run/systemd/system")); err != nil {
		return false
	}
	for _, dir := range []string{"etc", "run", "usr/local/lib", "usr/lib", "lib"} {
		if info, err := os.Stat(filepath.Join(root, dir, "systemd/system", unit)); err == nil {
			return info.Size() > 0
		}
	}
	return false
}

func run(ctx context.Context, words ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, words[0], words[1:]...).Output()
	return strings.TrimSpace(string(out)), err
}

// Start asks for a unit, and does not wait for it.
func Start(unit string) error {
	_, err := run(context.Background(), "systemctl", "start", "--no-block", unit)
	return err
}

// Stopping reports whether systemd is stopping its units for a power-off or a reboot.
func Stopping(ctx context.Context) bool {
	if !Booted() {
		return false
	}
	state, _ := run(ctx, "systemctl", "is-system-running") // it fails for every state but "running"
	return state == "stopping"
}

// Finalizing reports whether the units are gone, and process 1 is ending whatever is left.
func Finalizing() bool {
	name, _ := os.ReadFile("/proc/1/comm")
	return strings.HasPrefix(string(name), "systemd-shutdow") // the kernel keeps 15 bytes
}

// Busy lists the units that are starting or stopping now, without those that wait for their turn.
func Busy(ctx context.Context) ([]string, error) {
	jobs, err := run(ctx, "systemctl", "list-jobs", "--no-legend", "--plain", "--full")
	return runningIn(jobs), err
}

func runningIn(jobs string) (units []string) {
	for line := range strings.Lines(jobs) {
		if fields := strings.Fields(line); len(fields) == 4 && fields[3] == "running" {
			units = append(units, fields[1])
		}
	}
	return units
}

// AwaitMounts returns once the block devices that exist have been unlocked, assembled, checked and mounted, as far
// as systemd means to. It does not wait for a device that is absent.
func AwaitMounts(ctx context.Context) error {
	// Twice, as a layer that has just come up sends an event that begins the next.
	for calm := 0; calm < 2; {
		_, _ = run(ctx, "udevadm", "settle") // a queue that never empties must not keep us from looking
		// LVM activates in a service that counts as started at once, and so has no job.
		activating, _ := run(ctx, "systemctl", "list-units", "--no-legend", "--state=active,activating", "lvm-activate-*")
		busy, err := Busy(ctx)
		if err != nil {
			return err
		}
		if calm++; activating != "" || slices.ContainsFunc(busy, leadsToMount) {
			calm = 0
		}
		if err := await.Pause(ctx, lookInterval); err != nil {
			return err
		}
	}
	return nil
}

func leadsToMount(unit string) bool {
	return strings.HasSuffix(unit, ".mount") || slices.ContainsFunc(
		[]string{"systemd-fsck@", "systemd-cryptsetup@", "systemd-makefs@", "lvm2-pvscan@"},
		func(prefix string) bool { return strings.HasPrefix(unit, prefix) })
}
