// Package config reads the daemon's settings from its file and its flags.
//
// Each setting has one definition, in keys.go, from which come its key in the file, its flag, and its
// row in the reference. Later layers win: built-in values, [defaults], the volume's own table, flags.
package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/drive"
)

// Built-in places.
const (
	DefaultPath     = "/etc/ssdcached/config.toml"
	DefaultStateDir = "/var/lib/ssdcached"
	DefaultListen   = "127.0.0.1:9747"
)

// AnyNumber is the Number of a volume that asks for no particular /dev/ublkbN.
const AnyNumber = -1

// Config is a whole, valid configuration.
type Config struct {
	Path string // of the file; empty if none was read
	Daemon
	Volumes      []Volume                // in the file's order
	DriveMethods map[string]drive.Method // by the drive's path; wins over a volume's PowerMethod

	text     []byte // of the file
	defaults Overrides
	flags    Overrides
}

// Daemon holds the settings that all volumes share.
type Daemon struct {
	Cache      string // empty: the one that init was told
	StateDir   string
	Listen     string // empty: no metrics
	NBD        string // empty: ublk
	Pprof      bool
	KeepDirty  bool
	WatchFiles bool
	WatchWear  bool
	Checksums  bool
	FillBudget int64 // as in policy.Settings
}

// Volume is one [[volume]] table.
type Volume struct {
	Name    string
	Backing string // empty: the disk that attach was told
	Number  int

	overrides Overrides
}

// Settings tune one volume.
type Settings struct {
	Mode        string        // one of Modes; empty if nothing sets it, so that the volume keeps its own
	Idle        time.Duration // or spindown.Auto, or spindown.Never
	MaxSpinUps  int           // 0 is no limit
	MaxDirtyAge time.Duration // 0 is no limit
	PowerMethod drive.Method
	PowerPoll   bool
	Placement   string
	Group       string // empty unless one is named
}

// Overrides holds values as people type them, by key. It survives JSON, so a command can pass it to
// the daemon.
type Overrides map[string]string

// Default is the configuration without a file or flags.
func Default() *Config {
	c := &Config{DriveMethods: map[string]drive.Method{}, defaults: Overrides{}}
	applyBuiltIn(daemonKeys, &c.Daemon)
	return c
}

// ApplyFlags lays the command line over the file.
func (c *Config) ApplyFlags(flags Overrides) error {
	if err := errors.Join(apply(daemonKeys, &c.Daemon, flags), apply(settingKeys, new(Settings), flags)); err != nil {
		return err
	}
	c.flags = maps.Clone(flags)
	return nil
}

// Volume finds a volume's table.
func (c *Config) Volume(name string) (Volume, bool) {
	if i := slices.IndexFunc(c.Volumes, func(v Volume) bool { return v.Name == name }); i >= 0 {
		return c.Volumes[i], true
	}
	return Volume{Name: name, Number: AnyNumber}, false
}

// Overrides gives what the file and the flags say about a volume, which need not be listed.
func (c *Config) Overrides(name string) Overrides {
	volume, _ := c.Volume(name)
	merged := Overrides{}
	for _, layer := range []Overrides{c.defaults, volume.overrides, c.flags} {
		for _, k := range settingKeys {
			if text, ok := layer[k.Name]; ok {
				merged[k.Name] = text
			}
		}
	}
	return merged
}

// Settings gives a volume's settings with all layers applied.
func (c *Config) Settings(name string) Settings {
	settings, _ := DefaultSettings().With(c.Overrides(name)) // each was checked on its way in
	return settings
}

// DefaultSettings gives the built-in values.
func DefaultSettings() Settings {
	var settings Settings
	applyBuiltIn(settingKeys, &settings)
	settings.Mode = ""
	return settings
}

// With returns the settings with all of the changes, or on an error with none.
func (s Settings) With(changes Overrides) (Settings, error) {
	for name := range changes {
		if _, ok := find(settingKeys, name); !ok {
			return s, fmt.Errorf("%q is not a setting of a volume%s", name, suggest(name, names(settingKeys)))
		}
	}
	changed := s
	if err := apply(settingKeys, &changed, changes); err != nil {
		return s, err
	}
	return changed, nil
}

// Text spells each setting as With reads it.
func (s Settings) Text() Overrides { return spell(settingKeys, &s) }

// Text spells each setting as the file would.
func (d Daemon) Text() Overrides { return spell(daemonKeys, &d) }

var (
	namePattern     = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$`)
	partitionSuffix = regexp.MustCompile(`-part[0-9]+$`)
)

// CheckName admits only names that mean nothing special in a path, a udev rule, a label or a shell.
func CheckName(name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%.40q cannot name a volume: use up to 32 of A-Z, a-z, 0-9, '_', '.' and '-', beginning with a letter or digit", name)
	}
	if partitionSuffix.MatchString(name) {
		return fmt.Errorf("%q cannot name a volume: that ending is for the links to partitions", name)
	}
	return nil
}
