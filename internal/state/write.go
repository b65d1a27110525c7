package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"
)

// MaxValueSize bounds one value.
const MaxValueSize = 4 << 20

// entry with a nil value deletes its key.
type entry struct{ key, value []byte }

type writeOptions struct {
	reset    bool     // start from an empty file
	expected *summary // refuse a file that holds anything else
	large    bool     // too large to check whole before each write
	keep     uint64   // if not 0, drop the first entries beyond this many
}

// writeThroughDamage is for entries that stand alone: they go into the fresh file, and the loss of
// the others is still reported.
func (t table) writeThroughDamage(entries []entry, options writeOptions) error {
	_, err := t.write(entries, options)
	if errors.Is(err, ErrDamaged) {
		_, again := t.write(entries, options)
		return errors.Join(err, again)
	}
	return err
}

// write applies entries, which are in key order, in one durable transaction.
func (t table) write(entries []entry, options writeOptions) (_ summary, err error) {
	defer func() { err = t.describe(err) }()
	if t.readOnly {
		return summary{}, ErrReadOnly
	}
	for _, e := range entries {
		if len(e.value) > MaxValueSize {
			return summary{}, fmt.Errorf("a value of %d bytes is over the limit of %d", len(e.value), MaxValueSize)
		}
	}
	if err := os.MkdirAll(filepath.Dir(t.path), 0o700); err != nil {
		return summary{}, err
	}
	lock, err := t.lockWriters()
	if err != nil {
		return summary{}, err
	}
	defer lock.Close()
	if options.reset {
		return t.replace(entries, options.keep)
	}
	file, err := os.OpenFile(t.path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if errors.Is(err, fs.ErrNotExist) {
		if options.expected != nil && *options.expected != (summary{}) {
			return summary{}, ErrNeedsReset
		}
		return t.replace(entries, options.keep)
	}
	if err != nil {
		return summary{}, err
	}
	defer file.Close()
	saved, err := t.update(file, entries, options)
	if errors.Is(err, ErrDamaged) {
		err = t.setAside(file, err)
	}
	return saved, err
}

func (t table) update(file *os.File, entries []entry, options writeOptions) (summary, error) {
	size, err := regularSize(file)
	if err != nil {
		return summary{}, err
	}
	var near []entry
	if options.large {
		near = entries
	}
	before, err := scan(file, size, near, nil)
	if err != nil {
		return summary{}, err
	}
	if options.expected != nil && *options.expected != before {
		return summary{}, ErrNeedsReset
	}
	return commit(t.path, before, entries, options.keep)
}

// replace builds the file under another name, so that a crash never leaves one half made.
func (t table) replace(entries []entry, keep uint64) (summary, error) {
	fresh := t.path + ".new"
	_ = os.Remove(fresh)
	defer os.Remove(fresh)
	saved, err := commit(fresh, summary{}, entries, keep)
	if err != nil {
		return summary{}, err
	}
	if err := os.Rename(fresh, t.path); err != nil {
		return summary{}, err
	}
	dir, err := os.Open(filepath.Dir(t.path))
	if err != nil {
		return summary{}, err
	}
	defer dir.Close()
	return saved, dir.Sync()
}

func commit(path string, sum summary, entries []entry, keep uint64) (_ summary, err error) {
	// The pages were checked, but a failing device can still fault the mapping.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = damaged("%v", cause)
		}
	}()
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: lockTimeout, PageSize: pageSize, NoStatistics: true})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return summary{}, ErrBusy
	}
	if err != nil {
		return summary{}, err
	}
	defer db.Close()
	err = db.Update(func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucketIfNotExists([]byte(bucketName))
		if err != nil {
			return err
		}
		bucket.FillPercent = 0.9 // keys are dense, so few arrive between others
		for _, e := range entries {
			if err := apply(bucket, &sum, e); err != nil {
				return err
			}
		}
		for keep != 0 && sum.count > keep {
			oldest, _ := bucket.Cursor().Seek([]byte(summaryKey + "\x00"))
			if err := apply(bucket, &sum, entry{key: oldest}); err != nil {
				return err
			}
		}
		return bucket.Put([]byte(summaryKey), sum.encode(formatVersion))
	})
	return sum, err
}

func apply(bucket *bolt.Bucket, sum *summary, e entry) error {
	if old := bucket.Get(e.key); old != nil {
		sum.remove(e.key, old)
	}
	if e.value == nil {
		return bucket.Delete(e.key)
	}
	sum.add(e.key, e.value)
	return bucket.Put(e.key, e.value)
}
