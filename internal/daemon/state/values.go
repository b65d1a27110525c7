package state

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
)

const maxNameSize = 1024

// Get returns the named value, or nil if there is none.
func (d *Dir) Get(name string) ([]byte, error) {
	values, err := d.GetAll(name)
	return values[name], err
}

// GetAll returns the values whose names begin with prefix.
func (d *Dir) GetAll(prefix string) (map[string][]byte, error) {
	values := map[string][]byte{}
	_, err := d.values.read(func(key, value []byte) error {
		if name := string(key); strings.HasPrefix(name, prefix) {
			values[name] = bytes.Clone(value)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}

// Put stores a value of at most MaxValueSize durably. A nil value deletes the name.
func (d *Dir) Put(name string, value []byte) error {
	return d.PutAll(map[string][]byte{name: value})
}

// PutAll is several Puts in one atomic step, at the cost of one.
func (d *Dir) PutAll(values map[string][]byte) error {
	entries := make([]entry, 0, len(values))
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if name <= summaryKey || len(name) > maxNameSize {
			return fmt.Errorf("%.40q cannot name a value", name)
		}
		entries = append(entries, entry{[]byte(name), values[name]})
	}
	return d.values.writeThroughDamage(entries, writeOptions{})
}
