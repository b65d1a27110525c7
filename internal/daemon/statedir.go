package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/google/renameio/v2"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const (
	recordName     = "cache.json"
	outdatedName   = recordName + ".outdated"
	lostName       = recordName + ".lost"
	standInName    = "stand-in.cache"
	maxRecordBytes = 1 << 20
)

// recordFile is where a state directory keeps its Record.
type recordFile interface {
	// Read returns nil if there is no record.
	Read() (*Record, error)
	Write(*Record) error
	// Outdate marks the record, if there is one, in a way that needs no room.
	Outdate() error
	// GiveUp puts the record aside.
	GiveUp() error
}

// hostStateDir is a directory's path.
type hostStateDir string

func (d hostStateDir) Path() string            { return string(d) }
func (d hostStateDir) file(name string) string { return filepath.Join(string(d), name) }

func (d hostStateDir) Empty() bool {
	entries, _ := os.ReadDir(string(d))
	return len(entries) == 0
}

func (d hostStateDir) Prepare() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	trial, err := os.CreateTemp(string(d), recordName)
	if err != nil {
		return err
	}
	return errors.Join(trial.Close(), os.Remove(trial.Name()))
}

func (d hostStateDir) Open(readOnly bool) (stateValues, cache.Store) {
	dir := state.Open(string(d))
	if readOnly {
		dir = state.OpenReadOnly(string(d))
	}
	return dir, dir.Checkpoint()
}

func (d hostStateDir) Read() (*Record, error) {
	file, err := os.Open(d.file(recordName))
	outdated := errors.Is(err, fs.ErrNotExist)
	if outdated {
		file, err = os.Open(d.file(outdatedName))
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w: run this as root", err)
	case err != nil:
		return nil, err
	}
	defer file.Close()
	record := new(Record)
	if err := json.NewDecoder(io.LimitReader(file, maxRecordBytes)).Decode(record); err != nil || record.ID == "" || record.Path == "" {
		return nil, fmt.Errorf("%s is damaged", file.Name())
	}
	record.Outdated = outdated
	return record, nil
}

func (d hostStateDir) Write(r *Record) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	if err := renameio.WriteFile(d.file(recordName), append(text, '\n'), 0o600, renameio.WithTempDir(string(d))); err != nil {
		return err
	} else if err := d.sync(); err != nil {
		return err
	}
	_ = os.Remove(d.file(outdatedName)) // it counts only while the record is missing
	return nil
}

func (d hostStateDir) Outdate() error {
	// A read-only filesystem refuses the renaming before it looks for the file.
	if _, err := os.Lstat(d.file(recordName)); errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	return d.rename(recordName, outdatedName)
}

func (d hostStateDir) GiveUp() error {
	if err := d.Outdate(); err != nil {
		return err
	}
	return d.rename(outdatedName, lostName)
}

func (d hostStateDir) RemoveStandIn() error {
	if err := os.Remove(d.file(standInName)); err != nil {
		return err
	}
	return d.sync()
}

func (d hostStateDir) rename(from, to string) error {
	if err := os.Rename(d.file(from), d.file(to)); err != nil {
		return err
	}
	return d.sync()
}

func (d hostStateDir) sync() error {
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
