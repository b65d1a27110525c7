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
type Survey struct{ Root }

// Survey begins a survey.
func (r Root) Survey() Survey { return Survey{Root{r.dir, new(error)}} }

// Err is the first failure. While it is nil, whatever the survey did not find is not there.
func (s Survey) Err() error { return *s.failure }

// Fail records a failure in a survey, if err is one.
func (r Root) Fail(err error) {
	if r.failure != nil && *r.failure == nil {
		*r.failure = err
	}
}

// found tells whether a call succeeded, and records any failure but absence. Devices come and go at any time.
func (r Root) found(err error) bool {
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ENODEV) {
		r.Fail(err)
	}
	return err == nil
}

// require records the absence of what every kernel has, as when /sys or /proc is not mounted.
func (r Root) require(path string) {
	if r.failure != nil {
		_, err := os.Stat(r.Path(path))
		r.Fail(err)
	}
}

func (r Root) bytes(path string) []byte {
	data, err := os.ReadFile(path)
	// Drivers answer so for an attribute that this device lacks, such as the wwid of a drive without one.
	if !errors.Is(err, unix.ENXIO) && !errors.Is(err, unix.EINVAL) {
		r.found(err)
	}
	return data
}

func (r Root) text(path string) string { return strings.TrimSpace(string(r.bytes(path))) }

func (r Root) entries(dir string) []fs.DirEntry {
	entries, err := os.ReadDir(dir)
	r.found(err)
	return entries
}
