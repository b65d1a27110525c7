package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func (e *exam) checkUdisks() {
	if e.running("udisksd") {
		e.report(Warning, "udisks", "udisks polls the drives every 10 minutes, which wakes some, above all over USB.",
			"If 'ssdcached wakes' shows wakes from outside, or on any server: run 'systemctl mask --now udisks2'.")
	}
	e.otherwiseOK("udisks", "udisks is not running.")
}

func (e *exam) checkAtime() {
	for _, mount := range e.volumeMounts() {
		if !slices.ContainsFunc(mount.Options, func(option string) bool { return option == "noatime" || option == "ro" }) {
			e.report(Warning, "atime", fmt.Sprintf("Reading files in %s writes their access times, which must reach the disk in the end.", mount.Point),
				"Add noatime to its options in /etc/fstab, and remount it.")
		}
	}
	e.otherwiseOK("atime", "No mounted volume records access times.")
}

func (e *exam) checkUpdatedb() {
	const check, path = "updatedb", "/etc/updatedb.conf"
	if e.firstOf("/usr/bin/updatedb", "/usr/sbin/updatedb") == "" {
		e.ok(check, "updatedb is not installed.")
		return
	}
	lines, err := e.readConfig(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		e.report(Warning, check, fmt.Sprintf("updatedb may walk the volumes every day: %v", err), "See that PRUNEPATHS in "+path+" has their mount points.")
		return
	}
	paths, types := updatedbList(lines, "PRUNEPATHS"), updatedbList(lines, "PRUNEFS")
	for _, mount := range e.volumeMounts() {
		// updatedb compares paths letter by letter, so one with a final slash prunes nothing.
		if !slices.ContainsFunc(paths, func(dir string) bool { return !strings.HasSuffix(dir, "/") && sysfs.Within(mount.Point, dir) }) &&
			!slices.ContainsFunc(types, func(name string) bool { return strings.EqualFold(name, mount.Type) }) {
			e.report(Warning, check, fmt.Sprintf("updatedb walks every directory of %s each day.", mount.Point),
				"Add that path, without a final slash, to PRUNEPATHS in "+path+", or keep its directories cached with 'ssdcached warm --metadata'.")
		}
	}
	e.otherwiseOK(check, "updatedb walks no mounted volume.")
}

func updatedbList(lines []line, variable string) (words []string) {
	for _, line := range lines {
		if name, value, _ := strings.Cut(line.text, "="); strings.TrimSpace(name) == variable {
			words = append(words, strings.Fields(strings.Trim(strings.TrimSpace(value), `"'`))...)
		}
	}
	return words
}

var wakingPrograms = []struct{ name, message, remedy string }{
	{"hd-idle", "hd-idle stops drives without the write-back that ssdcached does first, and unknown to it.",
		"Exempt the cached drives with '-a DRIVE -i 0', or disable hd-idle."},
	{"hddtemp", "hddtemp reads the drives' temperatures, which wakes some.", "Leave the cached drives out of its list."},
	{"smartctl_exporter", "smartctl_exporter reads SMART data, which wakes a drive unless it checks for standby first.",
		"Use a version that skips drives in standby, or exclude the cached drives."},
	{"pvestatd", "Proxmox's pvestatd has LVM scan the drives again and again.", "Reject the cached drives in global_filter in /etc/lvm/lvm.conf."},
	{"ext4lazyinit", "A new ext4 filesystem is still zeroing its inode tables. If it is on a volume, that keeps the disk up.", "Let it finish; it can take hours."},
}

// checkOtherWakers reports only what it finds.
func (e *exam) checkOtherWakers() {
	for _, program := range wakingPrograms {
		if e.running(program.name) {
			e.report(Warning, program.name, program.message, program.remedy)
		}
	}
	if e.loaded("drivetemp") {
		e.report(Warning, "drivetemp", "With the drivetemp module loaded, whatever reads sensors (node_exporter, fan control) queries the drives, and wakes some.",
			"If 'ssdcached wakes' shows wakes from outside, exclude the drives there, or run 'modprobe -r drivetemp'.")
	}
	e.checkDriveTimers()
	for _, node := range e.stack {
		if action := node.Attr("md/sync_action"); action != "" && action != "idle" && action != "frozen" {
			e.report(Warning, "md", fmt.Sprintf("%s is busy with a %s, and stays up until that ends.", node.DevPath(), action),
				"Let it finish. The timer mdcheck_start.timer, or a cron job, schedules checks.")
		}
	}
}

// checkDriveTimers looks for settings with which a drive stops by itself, with writes still on the SSD.
func (e *exam) checkDriveTimers() {
	const path, firstAPMThatSpins = "/etc/hdparm.conf", 128
	lines, _ := e.readConfig(path)
	ours := true // settings before any block apply to every drive
	for _, line := range lines {
		if name, opens := strings.CutSuffix(line.text, "{"); opens {
			node, ok := e.root.ByPath(strings.TrimSpace(name))
			ours = len(e.stack) == 0 || ok && slices.Contains(e.drives, node)
		}
		key, text, _ := strings.Cut(line.text, "=")
		value, _ := strconv.Atoi(strings.TrimSpace(text))
		key = strings.TrimSpace(key)
		if ours && value > 0 && (strings.HasSuffix(key, "spindown_time") || key == "apm" && value < firstAPMThatSpins) {
			e.report(Warning, "hdparm", fmt.Sprintf("A drive is set to stop by itself (%s, line %d), unknown to ssdcached and its spin-up budget.", path, line.number),
				"For the cached drives, set spindown_time to 0 and apm to 128 or more.")
		}
	}
}
