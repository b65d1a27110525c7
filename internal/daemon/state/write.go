package state

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	bolt "go.etcd.io/bbolt"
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

// writeThroughDamage is write for entries that depend on no others. If the file is damaged they go
// into a fresh one, and ErrDamaged still reports the loss of the rest.
func (t table) writeThroughDamage(entries []entry, options writeOptions) error {
	_, err := t.write(entries, options)
	if errors.Is(err, ErrDamaged) {
		_, again := t.write(entries, options)
		return errors.Join(err, again)
	}
	return err
}

// write applies entries, which are in key order, in one durable transaction.
func (t table) write(entries []entry, options writeOptions) (saved summary, err error) {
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
	var near []entry
	if options.large {
		near = entries
	}
	err = transact(file, near, false, func(bucket *bolt.Bucket) (err error) {
		if saved, err = verify(bucket, !options.large); err != nil {
			return err
		}
		if options.expected != nil && *options.expected != saved {
			return ErrNeedsReset
		}
		return applyAll(bucket, &saved, entries, options.keep)
	})
	if errors.Is(err, ErrDamaged) {
		err = t.setAside(file, err)
	}
	return saved, err
}

// replace builds the file under another name, so that a crash never leaves one half made.
func (t table) replace(entries []entry, keep uint64) (summary, error) {
	fresh := t.path + ".new"
	_ = os.Remove(fresh)
	defer os.Remove(fresh)
	var saved summary
	err := withBolt(fresh, false, func(tx *bolt.Tx) error {
		bucket, err := tx.CreateBucket([]byte(bucketName))
		if err != nil {
			return err
		}
		return applyAll(bucket, &saved, entries, keep)
	})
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

// applyAll changes the entries, and the summary with them.
func applyAll(bucket *bolt.Bucket, sum *summary, entries []entry, keep uint64) error {
	bucket.FillPercent = 0.9 // keys are dense, so few arrive between others
	for _, e := range entries {
		if err := apply(bucket, sum, e); err != nil {
			return err
		}
	}
	for keep != 0 && sum.count > keep {
		oldest, _ := bucket.Cursor().Seek([]byte(summaryKey + "\x00"))
		if err := apply(bucket, sum, entry{key: oldest}); err != nil {
			return err
		}
	}
	return bucket.Put([]byte(summaryKey), sum.encode(formatVersion))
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
