package diskmodel

import (
	"bytes"
	"encoding/json"
	"path/filepath"
	"strings"
)

// Store keeps named values. *state.Dir is one.
type Store interface {
	Get(name string) ([]byte, error)
	Put(name string, value []byte) error
}

const storePrefix = "model/"

// DiskKey is the name under which a disk's model and scan are kept: its identity, or else its path.
func DiskKey(identity, path string) string {
	if identity == "" || strings.HasPrefix(identity, "dm-name:") { // earlier releases stored such a device under its path
		if absolute, err := filepath.Abs(path); err == nil {
			path = absolute
		}
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		return "path:" + path
	}
	return identity
}

// Load returns the model of the disk with an identity, or nil if it has none.
func Load(store Store, identity string) (*Model, error) {
	value, err := store.Get(storePrefix + identity)
	if err != nil || value == nil {
		return nil, err
	}
	return Parse(bytes.NewReader(value))
}

// Save keeps a disk's model.
func Save(store Store, identity string, model *Model) error {
	value, err := json.Marshal(model)
	if err != nil {
		return err
	}
	return store.Put(storePrefix+identity, value)
}
