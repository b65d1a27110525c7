// Package doctor checks a machine for what would stop the cache from working or the disks from sleeping.
//
// It reads sysfs, procfs and configuration files. It opens no block device and looks inside no volume.
package doctor

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/textfile"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Level is how much a finding matters.
type Level string

// The levels.
const (
	OK      Level = "ok"
	Warning Level = "warning" // it works, but the disks will sleep less than they could
	Problem Level = "problem" // it does not work, or can hang
)

// Finding is one outcome of a check.
type Finding struct {
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}

// Cache is where a cache's parts are, as absolute paths. The zero value is a cache that is not set up yet.
type Cache struct {
	Path  string
	Disks []string
}

// Examine runs every check, and gives at least one finding for each of the main ones.
// It calls findCache only if the state directory is safe to read.
func Examine(root sysfs.Root, stateDir string, findCache func() (Cache, error)) []Finding {
	e := &exam{root: root, stateDir: stateDir}
	e.listProcesses()
	e.checkKernel()
	if e.volumeUnder(stateDir) == "" {
		e.checkCache(findCache)
	}
	e.checkStateDir()
	e.checkSmartd()
	e.checkUdisks()
	e.checkAtime()
	e.checkUpdatedb()
	e.checkOtherWakers()
	return e.findings
}

type exam struct {
	root      sysfs.Root
	stateDir  string
	processes map[string][]string // by name, the directory in /proc of each
	stack     []sysfs.Node        // the disks and all under them
	drives    []sysfs.Node        // those that should sleep
	findings  []Finding
}

func (e *exam) ok(check, format string, args ...any) {
	e.report(OK, check, fmt.Sprintf(format, args...), "")
}

func (e *exam) report(level Level, check, message, remedy string) {
	if finding := (Finding{check, level, message, remedy}); !slices.Contains(e.findings, finding) {
		e.findings = append(e.findings, finding)
	}
}

// otherwiseOK reports that all is well if the check has found nothing.
func (e *exam) otherwiseOK(check, message string) {
	if !slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Check == check }) {
		e.report(OK, check, message, "")
	}
}

func (e *exam) listProcesses() {
	e.processes = map[string][]string{}
	entries, _ := os.ReadDir(e.root.Path("proc"))
	for _, entry := range entries {
		if dir := "/proc/" + entry.Name(); strings.Trim(entry.Name(), "0123456789") == "" {
			name := e.root.Read(dir, "comm")
			e.processes[name] = append(e.processes[name], dir)
		}
	}
}

func (e *exam) running(name string) bool {
	const commLength = 15
	return len(e.processes[name[:min(len(name), commLength)]]) > 0
}

// firstOf gives the first of the paths that exists, or "". Links are not followed.
func (e *exam) firstOf(paths ...string) string {
	for _, path := range paths {
		if _, err := os.Lstat(e.root.Path(path)); err == nil {
			return path
		}
	}
	return ""
}

// line is a line of a configuration file, without its comment and with its continuations.
type line struct {
	number int
	text   string
}

func (e *exam) readConfig(path string) ([]line, error) {
	const maxSize = 1 << 20
	file, err := os.Open(e.root.Path(path))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(file), maxSize+1))
	if err == nil && len(text) > maxSize {
		err = fmt.Errorf("%s is longer than 1 MiB", path)
	}
	if err != nil {
		return nil, err
	}
	return splitConfig(string(text)), nil
}

func splitConfig(text string) []line {
	var lines []line
	var parts []string
	physical := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)+"\n", "\n")
	for i, part := range physical {
		part, _, _ = strings.Cut(part, "#")
		part, continues := strings.CutSuffix(strings.TrimSpace(part), `\`)
		if parts = append(parts, part); continues {
			continue
		}
		if whole := strings.TrimSpace(strings.Join(parts, " ")); whole != "" {
			lines = append(lines, line{i + 2 - len(parts), whole})
		}
		parts = parts[:0]
	}
	return lines
}

// resolve follows a path's links as far as it exists, and stops at a volume, where a look could wake the disk.
func (e *exam) resolve(path string) string {
	const maxLinks = 40
	resolved, rest := "/", strings.Split(path, "/")
	for links := 0; len(rest) > 0; {
		next := filepath.Join(resolved, rest[0])
		rest = rest[1:]
		if e.volumeAt(resolved) == "" && links < maxLinks {
			if target, err := os.Readlink(e.root.Path(next)); err == nil {
				links++
				if rest = append(strings.Split(target, "/"), rest...); filepath.IsAbs(target) {
					resolved = "/"
				}
				continue
			}
		}
		resolved = next
	}
	return resolved
}

func (e *exam) volumeAt(resolved string) string {
	for _, node := range e.root.Beneath(resolved) {
		if node.MayBeVolume() {
			return node.DevPath()
		}
	}
	return ""
}

func (e *exam) volumeUnder(path string) string { return e.volumeAt(e.resolve(path)) }

// volumeMounts lists the filesystems on volumes.
func (e *exam) volumeMounts() []sysfs.Mount {
	return slices.DeleteFunc(e.root.Mounts(), func(mount sysfs.Mount) bool {
		return mount.Type == "overlay" || !slices.ContainsFunc(e.root.Devices(mount), func(top sysfs.Node) bool {
			return slices.ContainsFunc(top.Stack(), sysfs.Node.MayBeVolume)
		})
	})
}

// sleeperAmong names one of the nodes that is a drive that should sleep, or gives "".
func (e *exam) sleeperAmong(nodes []sysfs.Node) string {
	for _, node := range nodes {
		if slices.Contains(e.drives, node) {
			return node.DevPath()
		}
	}
	return ""
}
