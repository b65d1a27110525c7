// Package state keeps what is worth having after a restart but may be lost: the checkpoint of the set
// map, small named values, and the wake log. Each is a bbolt file of its own in the state directory,
// so that damage to one spares the others.
//
// A file is open only during a call. So no mapping stays in the daemon's resident size, and other
// processes can read and write the directory while the daemon runs.
//
// No error from this package puts data at risk: log it and carry on. A file found damaged is renamed
// to NAME.damaged, which is reported once as ErrDamaged, and a fresh one takes its place. A whole file
// put back to an earlier state, as from a backup, is sound in itself, and is not noticed between runs.
// Nor is a stale copy of the one page that holds all of a very small file.
//
// All methods are safe for concurrent use.
package state

import (
	"errors"
	"path/filepath"
)

// Errors to test for with errors.Is.
var (
	ErrDamaged     = errors.New("damaged")
	ErrNewerFormat = errors.New("written by a newer ssdcached")
	ErrBusy        = errors.New("locked by another process")
	ErrReadOnly    = errors.New("opened read-only")
)

// Dir is a state directory. It needs no closing.
type Dir struct {
	checkpoint Checkpoint
	values     table
	wakes      table
}

// Open does no I/O and cannot fail. The directory and its files are made by the first write.
func Open(path string) *Dir { return open(path, false) }

// OpenReadOnly gives a Dir that changes nothing, not even a damaged file.
func OpenReadOnly(path string) *Dir { return open(path, true) }

func open(path string, readOnly bool) *Dir {
	return &Dir{
		checkpoint: Checkpoint{table: table{filepath.Join(path, "checkpoint.db"), readOnly}},
		values:     table{filepath.Join(path, "values.db"), readOnly},
		wakes:      table{filepath.Join(path, "wakes.db"), readOnly},
	}
}

// Checkpoint returns the store for the cache engine.
func (d *Dir) Checkpoint() *Checkpoint { return &d.checkpoint }
