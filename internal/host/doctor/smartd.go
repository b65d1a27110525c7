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
		}
	}
	e.otherwiseOK(check, "smartd leaves sleeping drives alone.")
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
	if entry.device != deviceScan {
		node, ok := e.root.ByPath(entry.device)
		return ok && slices.Contains(e.drives, node.Whole())
	}
	unlisted := slices.Clone(e.drives)
	for _, path := range entry.listed {
		if node, ok := e.root.ByPath(path); ok {
			unlisted = slices.DeleteFunc(unlisted, func(drive sysfs.Node) bool { return drive == node.Whole() })
		}
	}
	return len(unlisted) > 0
}
