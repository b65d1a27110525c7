package state

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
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
	file, err := openLocked(t.path, os.O_RDONLY, unix.LOCK_SH) // as bbolt's readers do, so that no commit runs meanwhile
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

func readEntries(file *os.File, visit func(key, value []byte) error) (found summary, err error) {
	err = transact(file, nil, true, func(bucket *bolt.Bucket) (err error) {
		if found, err = verify(bucket, true); err != nil {
			return err
		}
		return eachEntry(bucket, visit)
	})
	if err != nil {
		return summary{}, err
	}
	return found, nil
}

// transact runs work in one transaction, once the file is safe for bbolt to open. near is as for checkLinks.
func transact(file *os.File, near []entry, readOnly bool, work func(*bolt.Bucket) error) (err error) {
	defer recoverDamage(&err)
	info, err := file.Stat()
	if err != nil {
		return err
	}
	require(info.Mode().IsRegular() && info.Size() <= maxFileSize, "it is not a regular file of a plausible size")
	if near == nil { // key order is random order in the file, so from a cold start one sequential pass saves time
		_, _ = io.Copy(io.Discard, file)
	}
	checkLinks(file, info.Size(), near)
	return withBolt(file.Name(), readOnly, func(tx *bolt.Tx) error {
		bucket := tx.Bucket([]byte(bucketName))
		require(bucket != nil, "its bucket is missing")
		return work(bucket)
	})
}

func recoverDamage(err *error) {
	if cause := recover(); cause != nil {
		*err = damaged("%v", cause)
	}
}

// withBolt returns ErrDamaged for damage that makes bbolt panic, and for a failing device under its mapping.
func withBolt(path string, readOnly bool, work func(*bolt.Tx) error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer recoverDamage(&err)
	db, err := bolt.Open(path, 0o600, &bolt.Options{ReadOnly: readOnly, Timeout: lockTimeout, PageSize: pageSize, NoStatistics: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return ErrBusy
	} else if err != nil {
		return err
	}
	defer db.Close()
	tx, err := db.Begin(!readOnly) // Update's rollback reads the mapping, and a second fault there would hang Close
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := work(tx); err != nil || readOnly {
		return err
	}
	return tx.Commit()
}

// verify returns the stored summary. If whole is set, it first compares that with the entries.
func verify(bucket *bolt.Bucket, whole bool) (summary, error) {
	stored, err := decodeSummary(bucket.Get([]byte(summaryKey)))
	if err != nil || !whole {
		return stored, err
	}
	var seen summary
	_ = eachEntry(bucket, func(key, value []byte) error { seen.add(key, value); return nil })
	require(seen == stored, "its entries do not match their digest")
	return stored, nil
}

func eachEntry(bucket *bolt.Bucket, visit func(key, value []byte) error) error {
	return bucket.ForEach(func(key, value []byte) error {
		require(value != nil, "it holds a stray bucket")
		if string(key) == summaryKey {
			return nil
		}
		return visit(key, value)
	})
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
