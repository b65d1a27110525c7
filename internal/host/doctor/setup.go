package doctor

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func (e *exam) checkKernel() {
	release := e.root.Read("proc/sys/kernel/osrelease")
	var major, minor int
	_, _ = fmt.Sscanf(release, "%d.%d", &major, &minor) // an unreadable release counts as old
	since := func(x, y int) bool { return major > x || major == x && minor >= y }
	ready := e.firstOf("/dev/ublk-control") != ""
	hasUblk := since(6, 1) && (ready || e.loaded("ublk_drv") || e.installed(release, "ublk_drv"))
	hasNBD := since(5, 14) && (e.loaded("nbd") || e.installed(release, "nbd"))
	level, meanwhile := Problem, ""
	if hasNBD {
		level, meanwhile = Warning, " Meanwhile the volumes are served over NBD."
	}
	switch {
	case !since(6, 1) && !hasNBD:
		e.report(Problem, "kernel", fmt.Sprintf("Linux %s can't mount a volume.", release), "Install Linux 6.1 or later with ublk, or 5.14 or later with NBD.")
		return
	case hasUblk && e.root.Read("proc/sys/kernel/io_uring_disabled") == "2":
		e.report(level, "kernel", "io_uring, which ublk needs, is turned off."+meanwhile,
			"Put 'kernel.io_uring_disabled = 1', which allows it for root, in /etc/sysctl.d/zz-ssdcached.conf, and run 'sysctl --system'.")
	default:
		e.ok("kernel", "Linux %s is recent enough.", release)
	}
	switch {
	case hasUblk && ready:
		e.ok("modules", "ublk is ready.")
	case hasUblk && e.loaded("ublk_drv"):
		e.report(level, "modules", "ublk is loaded, but /dev/ublk-control is missing, as in a container.", "Run ssdcached on the host.")
	case hasUblk:
		e.ok("modules", "ublk is installed, and is loaded when the daemon starts.")
	case hasNBD:
		e.ok("modules", "This kernel has no ublk, so the volumes are served as /dev/nbdN.")
	default:
		e.report(Problem, "modules", "This kernel has neither ublk nor NBD, so it can't mount a volume.",
			"Install a kernel built with CONFIG_BLK_DEV_UBLK or CONFIG_BLK_DEV_NBD. On Ubuntu, try the package linux-modules-extra-"+release+".")
	}
}

func (e *exam) loaded(module string) bool { return e.firstOf("/sys/module/"+module) != "" }

func (e *exam) installed(release, module string) bool {
	for _, dir := range []string{"lib/modules", "usr/lib/modules", "run/booted-system/kernel-modules/lib/modules"} {
		for _, list := range []string{"modules.dep", "modules.builtin"} {
			if strings.Contains(e.root.Read(dir, release, list), "/"+module+".ko") {
				return true
			}
		}
	}
	return false
}

// checkCache also learns which drives should sleep.
func (e *exam) checkCache(findCache func() (Cache, error)) {
	const check = "disks"
	cache, err := findCache()
	if err != nil {
		e.report(Warning, check, fmt.Sprintf("The cache's disks are unknown, so the checks below assume any drive: %v", err), "Run this as root, with the cache's --state-dir.")
		return
	}
	if cache.Path == "" {
		e.ok(check, "No cache is set up in %s yet, so the checks below assume any drive.", e.stateDir)
		return
	}
	for _, disk := range cache.Disks {
		if node, ok := e.root.ByPath(disk); ok {
			e.stack = append(e.stack, node.Stack()...)
			e.drives = append(e.drives, node.Drives()...)
		} else if isDevicePath(disk) {
			e.report(Warning, check, fmt.Sprintf("The disk %s is not present.", disk), "Connect it; a running daemon picks it up.")
		}
	}
	e.drives = slices.DeleteFunc(e.drives, func(drive sysfs.Node) bool {
		_, scsi := drive.SCSIAttr("allow_restart")
		return !scsi || drive.Attr("device/vendor") == "ATA" && drive.Attr("queue/rotational") == "0"
	})
	e.checkCachePlace(cache.Path)
	e.checkOtherUsers()
	if len(e.drives) == 0 {
		e.otherwiseOK(check, "No disk is on a drive that can be stopped.")
	}
	e.otherwiseOK(check, "Nothing else is mounted from the disks' drives.")
}

func isDevicePath(path string) bool {
	return sysfs.Within(path, "/dev") && !sysfs.Within(path, "/dev/shm")
}

func (e *exam) checkCachePlace(path string) {
	node, present := e.root.ByPath(path)
	var beneath []sysfs.Node
	switch {
	case present:
		beneath = node.Stack()
	case isDevicePath(path):
		e.report(Problem, "disks", fmt.Sprintf("The cache %s is not present. It may hold the only copy of recent writes.", path),
			"Connect it, and don't mount the bare disks meanwhile.")
	default:
		beneath = e.root.Beneath(e.resolve(path))
	}
	if drive := e.sleeperAmong(beneath); drive != "" {
		e.report(Warning, "disks", fmt.Sprintf("The cache %s is on %s, which therefore can't sleep.", path, drive), "Drain the cache, and make a new one on an SSD.")
	}
}

func (e *exam) checkOtherUsers() {
	const remedy = "Move it to another drive, or cache the whole drive."
	for _, mount := range e.root.Mounts() {
		for _, top := range e.root.Devices(mount) {
			if drive := e.sleeperAmong(top.Stack()); drive != "" && mount.Type != "overlay" {
				e.report(Warning, "disks", fmt.Sprintf("%s is mounted from %s past the cache, and its I/O keeps the drive up.", mount.Point, drive), remedy)
			}
		}
	}
	for _, swap := range e.root.Swaps() {
		if node, ok := e.root.ByPath(swap); ok && e.sleeperAmong(node.Stack()) != "" {
			e.report(Warning, "disks", fmt.Sprintf("The swap space %s is on a drive that should sleep.", swap), remedy)
		}
	}
}

func (e *exam) checkStateDir() {
	const check, remedy = "state-dir", "Stop the daemon, move the directory to the system's SSD, and name it with --state-dir."
	dir := e.resolve(e.stateDir)
	mount, _ := e.root.MountOf(dir)
	switch volume, drive := e.volumeAt(dir), e.sleeperAmong(e.root.Beneath(dir)); {
	case volume != "":
		e.report(Problem, check, fmt.Sprintf("%s is on the volume %s, so the daemon would wait for itself.", e.stateDir, volume), remedy)
	case drive != "":
		e.report(Problem, check, fmt.Sprintf("%s is on %s, which should sleep.", e.stateDir, drive), remedy)
	case mount.Type == "tmpfs" || mount.Type == "ramfs":
		e.report(Warning, check, fmt.Sprintf("%s is in memory, so the cache is cold after each reboot. No data is at risk.", e.stateDir), remedy)
	case slices.Contains(mount.Options, "ro"):
		e.report(Warning, check, fmt.Sprintf("%s is on a read-only filesystem, so the cache is cold after each restart. No data is at risk.", e.stateDir), remedy)
	default:
		e.ok(check, "%s is on no volume, and on no drive known to sleep.", e.stateDir)
	}
}
