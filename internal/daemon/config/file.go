package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/textfile"
)

const (
	maxFileSize = 256 << 10
	maxProblems = 10
)

// ErrInvalid marks a file that was read but is wrong.
var ErrInvalid = errors.New("the configuration is not valid")

// Load reads a file. The error of a wrong one lists its problems, each with its line.
func Load(path string) (*Config, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the configuration: %w", err)
	}
	defer file.Close()
	var text bytes.Buffer
	c, err := read(path, io.TeeReader(file, &text))
	if err == nil {
		c.text = text.Bytes()
	}
	return c, err
}

func read(path string, file io.Reader) (*Config, error) {
	data, err := io.ReadAll(io.LimitReader(textfile.NewReader(file), maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("reading the configuration %s: %w", path, err)
	}
	r := reader{config: Default()}
	r.config.Path = path
	if len(data) > maxFileSize {
		r.complain(0, "it is over %d KiB long, so it is no configuration", maxFileSize>>10)
	} else if root, bad := parseTOML(unifyLineEnds(data)); bad != nil {
		r.problems = append(r.problems, *bad)
	} else {
		r.topLevel(root)
	}
	if len(r.problems) > 0 {
		return nil, r.report()
	}
	return r.config, nil
}

func unifyLineEnds(data []byte) []byte {
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

type problem struct {
	line int // 0 for the whole file
	text string
}

type reader struct {
	config   *Config
	problems []problem
	taken    map[string]int // the line of each value that may stand only once
}

func (r *reader) complain(line int, format string, args ...any) {
	r.problems = append(r.problems, problem{line, fmt.Sprintf(format, args...)})
}

func (r *reader) report() error {
	slices.SortStableFunc(r.problems, func(a, b problem) int { return a.line - b.line })
	var text strings.Builder
	for _, p := range r.problems[:min(len(r.problems), maxProblems)] {
		fmt.Fprintf(&text, "\n  %s", r.config.Path)
		if p.line > 0 {
			fmt.Fprintf(&text, ", line %d", p.line)
		}
		fmt.Fprintf(&text, ": %s", p.text)
	}
	if more := len(r.problems) - maxProblems; more > 0 {
		fmt.Fprintf(&text, "\n  and %d more", more)
	}
	return fmt.Errorf("%w:%s", ErrInvalid, text.String())
}

var tableNames = []string{"defaults", "volume", "drive"}

func (r *reader) topLevel(root *item) {
	r.taken = map[string]int{}
	for _, it := range root.children {
		switch {
		case it.shape == table && it.name == "defaults":
			r.defaults(it)
		case it.shape == table && it.name == "volume":
			r.volumes(it)
		case it.shape == table && it.name == "drive":
			r.drive(it)
		case take(r, daemonKeys, &r.config.Daemon, it):
			if it.name == "cache" {
				r.once("the device", filepath.Clean(it.text), it.line)
			}
		case it.shape == table:
			r.complain(it.line, "unknown table %.60q%s", it.name, suggest(it.name, tableNames))
		case slices.Contains(tableNames, it.name):
			r.complain(it.line, "%s must be a table: [defaults], [[volume]] or [[drive]]", it.name)
		default:
			r.unknown(it, names(daemonKeys))
		}
	}
}

func (r *reader) defaults(defaults *item) {
	r.once("the table", "defaults", defaults.line)
	for _, it := range defaults.children {
		if take(r, settingKeys, new(Settings), it) {
			r.config.defaults[it.name] = it.text
		} else {
			r.unknown(it, names(settingKeys))
		}
	}
}

// volumes takes [[volume]] with a name inside, and also [volume.NAME].
func (r *reader) volumes(parent *item) {
	if len(parent.children) == 0 || slices.ContainsFunc(parent.children, func(it *item) bool { return it.shape != table }) {
		r.volume(parent)
		return
	}
	for _, named := range parent.children {
		if slices.ContainsFunc(named.children, func(it *item) bool { return it.name == "name" && it.text != named.name }) {
			r.complain(named.line, "the volume %.60q has a second name inside its table", named.name)
		}
		named.children = slices.DeleteFunc(named.children, func(it *item) bool { return it.name == "name" })
		named.add("name", named.line, scalar).text = named.name
		r.volume(named)
	}
}

func (r *reader) volume(fields *item) {
	volume, before := Volume{Number: AnyNumber, overrides: Overrides{}}, len(r.problems)
	for _, it := range fields.children {
		switch {
		case take(r, settingKeys, new(Settings), it):
			volume.overrides[it.name] = it.text
		case !take(r, volumeKeys, &volume, it):
			r.unknown(it, append(names(volumeKeys), names(settingKeys)...))
		case it.name == "backing":
			r.once("the device", filepath.Clean(it.text), it.line)
		case it.name == "number":
			r.once("the number", fmt.Sprint(volume.Number), it.line)
		default:
			r.once("the name", it.text, it.line)
		}
	}
	if volume.Name == "" && len(r.problems) == before {
		r.complain(fields.line, `this volume has no name; add a line like name = "media"`)
	}
	r.config.Volumes = append(r.config.Volumes, volume)
}

func (r *reader) drive(fields *item) {
	var d driveTable
	before := len(r.problems)
	for _, it := range fields.children {
		if !take(r, driveKeys, &d, it) {
			r.unknown(it, names(driveKeys))
		}
	}
	if len(r.problems) > before {
		return
	}
	if len(fields.children) != len(driveKeys) {
		r.complain(fields.line, "a drive needs both path and power-method")
		return
	}
	r.once("the drive", filepath.Clean(d.path), fields.line)
	r.config.DriveMethods[d.path] = d.method
}

// take reports whether the item is one of keys, and stores it if its value is good.
func take[T any](r *reader, keys []key[T], target *T, it *item) bool {
	k, ok := find(keys, it.name)
	if !ok {
		return false
	}
	if it.shape != scalar {
		r.complain(it.line, "%s takes a single value", it.name)
	} else if err := k.set(target, it.text); err != nil {
		r.complain(it.line, "%s: %v", it.name, err)
	} else if k.Kind == kindPath && (!filepath.IsAbs(it.text) || it.text != strings.TrimSpace(it.text)) {
		r.complain(it.line, "%s: %.200q must be a full path, beginning with / and with no space around it", it.name, it.text)
	}
	return true
}

func (r *reader) once(what, value string, line int) {
	if first, ok := r.taken[what+value]; ok {
		r.complain(line, "%s %.200q is already used on line %d", what, value, first)
	}
	r.taken[what+value] = line
}

func (r *reader) unknown(it *item, known []string) {
	for _, home := range []struct {
		keys  []string
		place string
	}{
		{names(daemonKeys), "at the top of the file, before any table"},
		{names(settingKeys), "under [defaults] or [[volume]]"},
		{names(volumeKeys), "under [[volume]]"},
	} {
		if slices.Contains(home.keys, it.name) {
			r.complain(it.line, "%s belongs %s", it.name, home.place)
			return
		}
	}
	if nearest(it.name, known) == "" {
		if elsewhere := nearest(it.name, slices.Concat(names(daemonKeys), names(settingKeys), names(volumeKeys))); elsewhere != "" {
			known = []string{elsewhere}
		}
	}
	r.complain(it.line, "unknown key %.60q%s", it.name, suggest(it.name, known))
}
