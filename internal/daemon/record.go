package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

const (
	recordName     = "cache.json"
	maxRecordBytes = 1 << 20
)

// Record is what a state directory knows of its cache. It leads to the cache device, and on the day
// that is gone it is all that can say what was lost. It is a plain file, so that a person can read it.
type Record struct {
	ID       string `json:"id"`
	Path     string `json:"path"`
	Identity string `json:"identity"`
	// Key names the handover log and the ublk devices.
	Key      string `json:"key"`
	StateDir string `json:"state_dir"`
	// Open says that the cache was in use at Saved, so that the volumes may have taken writes since.
	Open    bool             `json:"open"`
	Saved   time.Time        `json:"saved"`
	Volumes []RecordedVolume `json:"volumes"`
}

// RecordedVolume is a volume's part of a Record.
type RecordedVolume struct {
	ID       int    `json:"id"`
	Name     string `json:"name"`
	Path     string `json:"path"`
	Identity string `json:"identity"`
	// DirtySince is when the disk last had everything. It is zero if it had at Saved.
	DirtySince time.Time `json:"dirty_since,omitzero"`
	DirtyBytes int64     `json:"dirty_bytes"`
}

// ReadRecord returns nil if the directory has no record.
func ReadRecord(stateDir string) (*Record, error) {
	path := filepath.Join(stateDir, recordName)
	file, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("%w: run this as root", err)
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	record := new(Record)
	if err := json.NewDecoder(io.LimitReader(file, maxRecordBytes)).Decode(record); err != nil || record.ID == "" || record.Path == "" {
		return nil, fmt.Errorf("%s is damaged", path)
	}
	return record, nil
}

func (r *Record) write(stateDir string) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(stateDir, 0o700); err != nil {
		return err
	}
	path := filepath.Join(stateDir, recordName)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(append(text, '\n'))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	dir, err := os.Open(stateDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// Places says where the cache device and the disks are now, without opening any.
func (r *Record) Places() (cache string, disks []string) {
	last := func(paths []string) string { return paths[len(paths)-1] }
	for _, v := range r.Volumes {
		disks = append(disks, last(append([]string{""}, candidates(v.Identity, v.Path)...)))
	}
	return last(candidates(r.Identity, r.Path)), disks
}

// mayBeDirty reports whether the cache may hold what a disk lacks.
func (r *Record) mayBeDirty() bool {
	for _, v := range r.Volumes {
		if r.Open || !v.DirtySince.IsZero() {
			return true
		}
	}
	return false
}

// Exposure says what one of the record's disks lacks without the cache.
func (r *Record) Exposure(v RecordedVolume) string {
	switch {
	case !v.DirtySince.IsZero():
		return fmt.Sprintf("%s (%s) lacks what was written since %s", v.Name, v.Path, when(v.DirtySince))
	case r.Open:
		return fmt.Sprintf("%s (%s) had everything when last noted, but the daemon did not stop in good order: it may lack the last seconds of writes", v.Name, v.Path)
	}
	return fmt.Sprintf("%s (%s) has all its data", v.Name, v.Path)
}
