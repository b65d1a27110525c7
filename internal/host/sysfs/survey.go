package sysfs

import (
	"errors"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Survey reads as a Root does, but remembers its first failure and those of the nodes that it gave. A guard uses
// one, since it must tell "there is none" from "it could not be read". It is not for concurrent use, and its nodes
// equal only each other.
type Survey struct {
	Root
	failure *error // nil where failures are ignored
}

// Survey begins a survey.
func (r Root) Survey() Survey { return Survey{r, new(error)} }

// Err is the first failure. While it is nil, whatever the survey did not find is not there.
func (s Survey) Err() error { return *s.failure }

// Fail records a failure, if err is one.
func (s Survey) Fail(err error) {
	if s.failure != nil && *s.failure == nil {
		*s.failure = err
	}
}

// found tells whether a call succeeded, and records any failure but absence. Devices come and go at any time.
func (s Survey) found(err error) bool {
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ENODEV) {
		s.Fail(err)
	}
	return err == nil
}

// require records the absence of what every kernel has, as when /sys or /proc is not mounted.
func (s Survey) require(path string) {
	if s.failure != nil {
		_, err := os.Stat(s.Path(path))
		s.Fail(err)
	}
}

func (s Survey) bytes(path string) []byte {
	data, err := os.ReadFile(path)
	// Drivers answer so for an attribute that this device lacks, such as the wwid of a drive without one.
	if !errors.Is(err, unix.ENXIO) && !errors.Is(err, unix.EINVAL) {
		s.found(err)
	}
	return data
}

func (s Survey) text(path string) string { return strings.TrimSpace(string(s.bytes(path))) }

func (s Survey) entries(dir string) []fs.DirEntry {
	entries, err := os.ReadDir(dir)
	s.found(err)
	return entries
}

func (r Root) lenient() Survey { return Survey{Root: r} }

// Read is [Survey.Read], ignoring failures.
func (r Root) Read(path ...string) string { return r.lenient().Read(path...) }

// ByNumber is [Survey.ByNumber], ignoring failures.
func (r Root) ByNumber(number uint64) (Node, bool) { return r.lenient().ByNumber(number) }

// ByName is [Survey.ByName], ignoring failures.
func (r Root) ByName(name string) (Node, bool) { return r.lenient().ByName(name) }

// ByPath is [Survey.ByPath], ignoring failures.
func (r Root) ByPath(path string) (Node, bool) { return r.lenient().ByPath(path) }

// All is [Survey.All], ignoring failures.
func (r Root) All() []Node { return r.lenient().All() }

// Mounts is [Survey.Mounts], ignoring failures.
func (r Root) Mounts() []Mount { return r.lenient().Mounts() }

// MountOf is [Survey.MountOf], ignoring failures.
func (r Root) MountOf(path string) (Mount, bool) { return r.lenient().MountOf(path) }

// Devices is [Survey.Devices], ignoring failures.
func (r Root) Devices(mount Mount) []Node { return r.lenient().Devices(mount) }

// Beneath is [Survey.Beneath], ignoring failures.
func (r Root) Beneath(path string) []Node { return r.lenient().Beneath(path) }

// Swaps is [Survey.Swaps], ignoring failures.
func (r Root) Swaps() []string { return r.lenient().Swaps() }
