package state

import (
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"
)

// ErrNeedsReset means that the checkpoint is not what this process last loaded or saved. Changes on
// top of it would make a map that never existed, so only a Save with reset is taken.
var ErrNeedsReset = errors.New("lost or changed while in use, and must be written afresh")

// Checkpoint is the cache engine's store.
type Checkpoint struct {
	table table

	mu       sync.Mutex
	expected *summary // what the file held when last seen; nil before that
}

// Load calls visit for every entry in key order. The value is valid only during the call. The whole
// file is checked before the first call. A missing file holds no entries.
func (c *Checkpoint) Load(visit func(key uint64, value []byte) error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	found, err := c.table.read(func(key, value []byte) error {
		if len(key) != 8 {
			return damaged("a key has %d bytes", len(key))
		}
		return visit(binary.BigEndian.Uint64(key), value)
	})
	if err == nil || errors.Is(err, ErrDamaged) {
		c.expected = &found
	}
	return err
}

// Save applies the changes atomically and durably. A nil value deletes its key, and reset empties
// the store first. After an error, a Save with reset is always the way to carry on.
func (c *Checkpoint) Save(reset bool, changes map[uint64][]byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	entries := make([]entry, 0, len(changes))
	keys := make([]byte, 0, 8*len(changes))
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		keys = binary.BigEndian.AppendUint64(keys, key)
		entries = append(entries, entry{keys[len(keys)-8:], changes[key]})
	}
	saved, err := c.table.write(entries, writeOptions{reset: reset, expected: c.expected, large: true})
	switch {
	case err == nil:
		c.expected = &saved
	case errors.Is(err, ErrDamaged):
		c.expected = &summary{digest: 1} // matches no file
	}
	return err
}
