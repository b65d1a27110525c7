package cache

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ssdcached/ssdcached/internal/journal"
)

// Device is a disk or the cache device. Requests are aligned to its sector size, and many run at once.
//
// The engine also uses these methods where a device has them:
//
//	WriteDurableAt(p []byte, offset int64) error // a write that is durable when it returns
//	Discard(offset, length int64) error          // or errors.ErrUnsupported
//	DiscardZeroes() bool                         // whether Discard is certain to leave zeros
//	Zero(offset, length int64) error             // or errors.ErrUnsupported
//	ChangeStamp() (scope, value string)          // within one scope, the value changes with every write
//	Present() error                              // fails once the device is deleted, replaced or cut short
//	IsFile() bool                                // so that other programs can write to it at any time
//	Written(offset, length int64) bool           // after that, whether a range is still there
type Device interface {
	io.ReaderAt
	io.WriterAt
	// Flush makes durable every write that has returned.
	Flush() error
	Size() int64
	SectorSize() int
}

// Power is told of each use of a disk, so that it can stop the disk in between.
type Power interface {
	// Need announces a use that cannot wait, and wakes the disk. Release(true) ends it.
	Need(reason string, offset, length int64)
	// Borrow asks for a use that is worth it only while the disk is up anyway. Release(false) ends it.
	Borrow() bool
	Release(demand bool)
}

// The reasons given to Power.Need.
const (
	reasonReadMiss  = "read-miss"
	reasonWrite     = "write"
	reasonFlush     = "flush"
	reasonCacheFull = "cache-full"
	reasonDirtyAge  = "dirty-age"
	reasonDrain     = "drain"
	reasonGroup     = "group"
	reasonWarm      = "warm"
	reasonVerify    = "verify"
	reasonRewrite   = "scan"
)

type alwaysOn struct{}

func (alwaysOn) Need(string, int64, int64) {}
func (alwaysOn) Borrow() bool              { return true }
func (alwaysOn) Release(bool)              {}

// Store keeps the checkpoint, away from the cache device.
type Store interface {
	// Load visits every entry. If the store is damaged it returns an error, never a wrong entry.
	Load(visit func(key uint64, value []byte) error) error
	// Save applies the changes atomically and durably. A nil value deletes; reset empties the store first.
	Save(reset bool, changes map[uint64][]byte) error
}

// Errors that callers tell apart with errors.Is.
var (
	ErrNoCache = journal.ErrNoCache
	ErrDamaged = journal.ErrDamaged
	ErrTooNew  = journal.ErrTooNew

	ErrDirty       = errors.New("the cache holds data that its disk lacks")
	ErrOffline     = errors.New("the volume's disk is not connected")
	ErrUnreadable  = errors.New("dirty data cannot be read from the cache device")
	ErrFlushFailed = errors.New("a flush failed, so earlier writes may be lost")
	ErrCacheFailed = errors.New("the cache device has failed")
	ErrBadRequest  = errors.New("the request is out of range or not aligned to sectors")
)

// Flags qualify a request.
type Flags uint8

const (
	// FUA makes a write durable before it returns.
	FUA Flags = 1 << iota
	// Meta marks filesystem metadata, which is evicted last.
	Meta
)

// Mode says which requests a volume caches.
type Mode int32

const (
	// WriteBack caches reads, and holds writes until the disk is up anyway.
	WriteBack Mode = iota
	// WriteThrough caches reads and writes, and also sends each write to the disk.
	WriteThrough
	// ReadOnly caches reads alone. The volume stays writable.
	ReadOnly
	// PassThrough caches nothing.
	PassThrough
)

var modeNames = [...]string{"write-back", "write-through", "read-only", "pass-through"}

func (m Mode) String() string {
	if m < 0 || int(m) >= len(modeNames) {
		return fmt.Sprintf("mode(%d)", int(m))
	}
	return modeNames[m]
}

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) {
	plain := strings.NewReplacer("-", "", "_", "", " ", "")
	for mode, known := range modeNames {
		if strings.EqualFold(plain.Replace(name), plain.Replace(known)) {
			return Mode(mode), nil
		}
	}
	return 0, fmt.Errorf("%q is not a mode: choose from %s", name, strings.Join(modeNames[:], ", "))
}
