package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	lockTimeout = 10 * time.Second
	lockPoll    = 5 * time.Millisecond
)

// table is a bbolt file with one bucket, whose first entry is the summary of the rest.
type table struct {
	path     string
	readOnly bool
}

// read checks the whole file and only then visits its entries. A missing file is an empty one.
func (t table) read(visit func(key, value []byte) error) (summary, error) {
	file, err := t.openShared()
	if errors.Is(err, fs.ErrNotExist) {
		return summary{}, nil
	}
	if err != nil {
		return summary{}, t.describe(err)
	}
	defer file.Close()
	found, err := readEntries(file, visit)
	if errors.Is(err, ErrDamaged) && !t.readOnly {
		// A writer may be waiting for our lock with its own in hand.
		_ = unix.Flock(int(file.Fd()), unix.LOCK_UN)
		lock, lockErr := t.lockWriters()
		if lockErr != nil {
			return summary{}, t.describe(errors.Join(err, lockErr))
		}
		defer lock.Close()
		err = t.setAside(file, err)
	}
	return found, t.describe(err)
}

func readEntries(file *os.File, visit func(key, value []byte) error) (summary, error) {
	size, err := regularSize(file)
	if err != nil {
		return summary{}, err
	}
	// Key order is random order in the file. One sequential pass first is far quicker from a cold start.
	_, _ = io.Copy(io.Discard, io.NewSectionReader(file, 0, size))
	if _, err := scan(file, size, nil, nil); err != nil {
		return summary{}, err
	}
	return scan(file, size, nil, visit)
}

// scan returns the stored summary. With near set it checks only the pages around those keys, and so
// not the digest.
func scan(file io.ReaderAt, size int64, near []entry, visit func(key, value []byte) error) (summary, error) {
	var stored, seen summary
	err := walk(file, size, near, func(key, value []byte) (err error) {
		if string(key) == summaryKey {
			stored, err = decodeSummary(value)
			return err
		}
		if near == nil {
			seen.add(key, value)
		}
		if visit != nil {
			return visit(key, value)
		}
		return nil
	})
	if err == nil && near == nil && seen != stored {
		err = damaged("its entries do not match their digest")
	}
	if err != nil {
		return summary{}, err
	}
	return stored, nil
}

func regularSize(file *os.File) (int64, error) {
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxFileSize {
		return 0, damaged("it is not a regular file of a plausible size")
	}
	return info.Size(), nil
}

// openShared takes the lock that bbolt's readers take, so that no commit runs meanwhile.
func (t table) openShared() (*os.File, error) {
	return openLocked(t.path, os.O_RDONLY, unix.LOCK_SH)
}

// lockWriters guards replacing the file, which bbolt's lock on the file itself cannot.
func (t table) lockWriters() (*os.File, error) {
	return openLocked(t.path+".lock", os.O_RDONLY|os.O_CREATE, unix.LOCK_EX)
}

func openLocked(path string, flags, how int) (*os.File, error) {
	file, err := os.OpenFile(path, flags|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(lockTimeout); ; time.Sleep(lockPoll) {
		err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
		if err == nil {
			return file, nil
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			if time.Now().Before(deadline) {
				continue
			}
			err = ErrBusy
		}
		file.Close()
		return nil, err
	}
}

// setAside keeps the latest damaged file, unless another process has replaced it already.
func (t table) setAside(file *os.File, cause error) error {
	opened, _ := file.Stat()
	if current, err := os.Stat(t.path); err != nil || !os.SameFile(opened, current) {
		return cause
	}
	if err := os.Rename(t.path, t.path+".damaged"); err != nil {
		return fmt.Errorf("%w; setting it aside failed: %w", cause, err)
	}
	return fmt.Errorf("%w; it was set aside, and no data is at risk", cause)
}

func (t table) describe(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", t.path, err)
}
