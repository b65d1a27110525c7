// Package handover is the log of writes that were acknowledged and are not yet in the journal. It
// lives in memory that outlasts the process but not the boot, so that a successor can finish them.
package handover

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Capacity is how many entries the log holds.
const Capacity = 1 << 15

// Size is the bytes of memory that the log needs.
const Size = int(unsafe.Sizeof(shared{}))

// shared is in the machine's byte order. A daemon takes over from an older one through it, so
// fields may be added at the end only.
type shared struct {
	session atomic.Uint64
	commit  atomic.Uint64
	frees   atomic.Uint64
	_       [5]uint64
	entries [Capacity]entry
	flags   [1 << 16]atomic.Uint32 // by volume
	stamps  [journal.MaxVolumes]stamp
}

// entry counts only once number is set, which happens last: a kill leaves it whole or absent.
type entry struct {
	number atomic.Uint64
	Write
}

// Write says that a slot holds bytes Start to End of a set, and that they are dirty.
type Write struct {
	Slot       setmap.Slot
	Set        setmap.Set
	Start, End uint32
	Volume     setmap.VolumeID
	_          [3]uint16
}

// Flag is a fact about a volume that a successor needs.
type Flag uint32

const (
	// Resting says that the disk was flushed for standby and has had no request since.
	Resting Flag = 1 << iota
	// FlushFailed says that acknowledged writes may be lost, so no flush may succeed.
	FlushFailed
	// Unrecorded says that acknowledged writes are known to this process alone. To a successor they are lost.
	Unrecorded
	// Bypassed says that the disk has acknowledged writes that no flush has covered.
	Bypassed
)

// Log is safe for concurrent use, but for Begin and Covered, which the committer alone calls.
type Log struct {
	*shared
	last    atomic.Uint64
	held    atomic.Int64 // entries reserved, or written and not yet covered
	covered atomic.Uint64
	stampMu sync.Mutex
}

// New uses memory, which has at least Size bytes and is 8-byte aligned. Given nil, the log dies with the process.
func New(memory []byte) *Log {
	if memory == nil {
		return &Log{shared: new(shared)}
	}
	return &Log{shared: (*shared)(unsafe.Pointer(&memory[:Size][0]))}
}

// Writer returns the session that wrote the log, and the last commit that it made. Both are zero in a new log.
func (l *Log) Writer() (identity.Token, journal.Position) {
	return identity.Token(l.session.Load()), journal.Position{Commit: l.commit.Load(), Frees: l.frees.Load()}
}

func (l *Log) setPosition(at journal.Position) {
	l.frees.Store(at.Frees)
	l.commit.Store(at.Commit)
}

// After visits the writes numbered above watermark, in no particular order.
func (l *Log) After(watermark uint64, visit func(Write)) {
	for i := range l.entries {
		if e := &l.entries[i]; e.number.Load() > watermark {
			visit(e.Write)
		}
	}
}

// Begin empties the log for a session whose journal holds everything so far.
func (l *Log) Begin(session identity.Token, at journal.Position) {
	for i := range l.entries {
		if number := &l.entries[i].number; number.Load() != 0 {
			number.Store(0)
		}
	}
	for i := range l.stamps {
		l.stamps[i].volume.Store(0)
	}
	l.setPosition(at)
	l.session.Store(uint64(session))
}

// Void keeps a successor from trusting the entries.
func (l *Log) Void() { l.session.Store(0) }

// Reserve makes sure of room for one Add, and reports whether there was any.
func (l *Log) Reserve() bool {
	if l.held.Add(1) > Capacity {
		l.Cancel()
		return false
	}
	return true
}

// Cancel gives back a reservation.
func (l *Log) Cancel() { l.held.Add(-1) }

// Crowded reports whether a commit is due, so that writers need not wait for one.
func (l *Log) Crowded() bool { return l.held.Load() > Capacity/2 }

// Add records a write that has a reservation.
func (l *Log) Add(w Write) {
	number := l.last.Add(1)
	e := &l.entries[number%Capacity]
	e.number.Store(0)
	e.Write = w
	e.number.Store(number)
}

// Last returns the number of the newest entry.
func (l *Log) Last() uint64 { return l.last.Load() }

// Watermark returns the number of the newest entry that is covered.
func (l *Log) Watermark() uint64 { return l.covered.Load() }

// Covered frees the entries up to watermark, which the journal up to a commit accounts for.
func (l *Log) Covered(watermark uint64, at journal.Position) {
	// An Add that is still under way must finish before its place can go to another.
	for number := l.covered.Load() + 1; number <= watermark; number++ {
		for l.entries[number%Capacity].number.Load() != number {
			runtime.Gosched()
		}
	}
	l.setPosition(at)
	l.held.Add(-int64(watermark - l.covered.Swap(watermark)))
}

// Has reports whether a volume has the flag.
func (l *Log) Has(id setmap.VolumeID, flag Flag) bool { return Flag(l.flags[id].Load())&flag != 0 }

// Set raises or lowers a volume's flag.
func (l *Log) Set(id setmap.VolumeID, flag Flag, raised bool) {
	if raised {
		l.flags[id].Or(uint32(flag))
	} else {
		l.flags[id].And(^uint32(flag))
	}
}

// Check refuses memory that New cannot use.
func Check(memory []byte) error {
	if memory != nil && (len(memory) < Size || uintptr(unsafe.Pointer(&memory[0]))%8 != 0) {
		return fmt.Errorf("the handover log needs %d bytes that are aligned to 8, and got %d", Size, len(memory))
	}
	return nil
}
