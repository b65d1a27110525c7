package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func (e *exam) checkSmartd() {
	const check = "smartd"
	if !e.running("smartd") {
		e.ok(check, "smartd is not running.")
		return
	}
	for _, process := range e.processes["smartd"] {
		// A second smartd is often a container's, with a configuration of its own.
		base, where := "", ""
		if e.inOtherRoot(process) {
			base, where = process+"/root", " (in a container)"
		}
		path := e.smartdConfigOf(process, base)
		lines, err := e.readConfig(base + path)
		if err != nil {
			e.report(Warning, check, fmt.Sprintf("smartd%s may wake the drives every 30 minutes: %v", where, err),
				fmt.Sprintf("See that each line of %s has '-n standby,q'.", path))
		}
		for _, entry := range smartdEntries(lines) {
			if entry.wakes && e.watchesOurDrives(entry) {
				e.report(Warning, check, fmt.Sprintf("smartd%s wakes sleeping drives to check them (%s, line %d).", where, path, entry.line),
					"Give that line '-n standby,q', with no count of checks to skip, and restart smartd.")
			}
			e.checkSmartdCanAsk(entry, fmt.Sprintf("smartd%s (%s, line %d)", where, path, entry.line))
		}
	}
	e.otherwiseOK(check, "smartd leaves sleeping drives alone.")
}

// checkSmartdCanAsk looks for drives whose state smartd can't ask for, so that '-n' does not spare them.
func (e *exam) checkSmartdCanAsk(entry smartdEntry, who string) {
	for _, drive := range e.watchedBy(entry) {
		ignore := fmt.Sprintf("give the drive the line '%s -d ignore', above any DEVICESCAN and in place of its own, and restart smartd.", drive.DevPath())
		if _, usb := drive.USB(); usb {
			e.report(Warning, "smartd", fmt.Sprintf("%s wakes %s if its USB bridge can't report the power state.", who, drive.DevPath()),
				"If smartd's log says 'ignoring -n Directive', "+ignore)
		} else if drive.Attr("device/vendor") != "ATA" {
			e.report(Warning, "smartd", fmt.Sprintf("%s wakes %s, as '-n' is for ATA drives alone.", who, drive.DevPath()), "To let it sleep, "+ignore)
		}
	}
}

func (e *exam) inOtherRoot(process string) bool {
	theirs := e.root.Read(process, "root/etc/hostname")
	return theirs != "" && theirs != e.root.Read("etc/hostname")
}

func (e *exam) smartdConfigOf(process, base string) string {
	arguments := strings.Split(e.root.Read(process, "cmdline"), "\x00")
	for i, argument := range arguments {
		path, ok := strings.CutPrefix(argument, "--configfile=")
		if !ok && i > 0 && (arguments[i-1] == "-c" || arguments[i-1] == "--configfile") {
			path, ok = argument, true
		}
		if ok && strings.HasPrefix(path, "/") {
			return path
		}
	}
	return cmp.Or(strings.TrimPrefix(e.firstOf(base+"/etc/smartd.conf", base+"/etc/smartmontools/smartd.conf"), base), "/etc/smartd.conf")
}

// smartdEntry is a device that smartd watches, or its DEVICESCAN.
type smartdEntry struct {
	line   int
	device string
	wakes  bool
	listed []string // for DEVICESCAN, the devices that earlier lines have covered
}

const deviceScan = "DEVICESCAN"

// smartdEntries follows smartd.conf(5): DEFAULT sets directives for the lines after it, and DEVICESCAN ends the file.
func smartdEntries(lines []line) []smartdEntry {
	var entries []smartdEntry
	var listed []string
	wakesByDefault := true
	for _, line := range lines {
		words := strings.Fields(line.text)
		entry := smartdEntry{line: line.number, device: words[0], wakes: wakesByDefault || words[0] == "DEFAULT"}
		ignored := false
		for i := 2; i < len(words); i++ {
			switch words[i-1] {
			case "-n":
				entry.wakes = !sparesStandby(words[i])
			case "-d":
				ignored = ignored || words[i] == "ignore"
			}
		}
		switch entry.device {
		case "DEFAULT":
			wakesByDefault = entry.wakes
		case deviceScan:
			entry.listed = listed
			return append(entries, entry)
		default:
			if listed = append(listed, entry.device); !ignored {
				entries = append(entries, entry)
			}
		}
	}
	return entries
}

// sparesStandby reads POWERMODE[,N][,q]. With N, smartd wakes the drive after skipping so many checks.
func sparesStandby(argument string) bool {
	mode, rest, _ := strings.Cut(argument, ",")
	return (mode == "standby" || mode == "idle") && (rest == "" || rest == "q")
}

func (e *exam) watchesOurDrives(entry smartdEntry) bool {
	if len(e.stack) == 0 {
		return !strings.HasPrefix(entry.device, "/dev/nvme")
	}
	return len(e.watchedBy(entry)) > 0
}

// watchedBy lists our drives that an entry covers, each once.
func (e *exam) watchedBy(entry smartdEntry) (drives []sysfs.Node) {
	for _, drive := range e.drives {
		isDrive := func(path string) bool {
			node, ok := e.root.ByPath(path)
			return ok && node.Whole() == drive
		}
		if (isDrive(entry.device) || entry.device == deviceScan && !slices.ContainsFunc(entry.listed, isDrive)) && !slices.Contains(drives, drive) {
			drives = append(drives, drive)
		}
	}
	return drives
}
