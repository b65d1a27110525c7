package feed

import (
	"cmp"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
)

const (
	ringSize = 1 << 14

	// An entry's request is one word: the first sector, the count of sectors, and flags.
	sectorSize = 512
	lengthBits = 19
	flagBits   = 4
)

const (
	isWrite = 1 << iota
	isMeta
	isHit
	isZeroes
)

// Request is a read or write that has been answered.
type Request struct {
	policy.Access
	// Zeroes marks a write that carried no data.
	Zeroes bool
	// Ended and Took are known only while a Follower asks for times. Took is zero for a hit that was not timed.
	Ended time.Time
	Took  time.Duration
}

// ring carries requests off the I/O path, to any number of readers. Adding takes no lock, and a
// reader that falls behind loses the oldest entries.
type ring struct {
	head    atomic.Uint64
	timed   atomic.Bool
	origin  time.Time
	entries [ringSize]entry
}

type entry struct {
	number      atomic.Uint64 // its position plus one, stored last
	request     atomic.Uint64
	ended, took atomic.Int64
}

func bit(flag uint64, on bool) uint64 {
	if on {
		return flag
	}
	return 0
}

// add returns how many requests the ring has now taken. began may be zero.
func (r *ring) add(a policy.Access, zeroes bool, began time.Time) uint64 {
	place := uint64(a.Offset/sectorSize)<<lengthBits | uint64(min(a.Length/sectorSize, 1<<lengthBits-1))
	number := r.head.Add(1)
	e := &r.entries[(number-1)%ringSize]
	e.request.Store(place<<flagBits | bit(isWrite, a.Write) | bit(isMeta, a.Meta) | bit(isHit, a.Hit) | bit(isZeroes, zeroes))
	if r.timed.Load() {
		now := time.Now()
		e.ended.Store(int64(now.Sub(r.origin)))
		e.took.Store(int64(now.Sub(cmp.Or(began, now))))
	}
	e.number.Store(number)
	return number
}

// read visits the complete entries from tail on, moves tail past them, and returns how many were lost.
func (r *ring) read(tail *uint64, visit func(Request)) (lost int64) {
	for ; ; *tail++ {
		if head := r.head.Load(); head-*tail > ringSize {
			lost, *tail = lost+int64(head-ringSize/2-*tail), head-ringSize/2
		}
		e := &r.entries[*tail%ringSize]
		// A writer that was held up for a whole lap leaves an old number, and the reader then waits for the next lap.
		if e.number.Load() != *tail+1 {
			return lost
		}
		word, ended, took := e.request.Load(), e.ended.Load(), e.took.Load()
		access := policy.Access{
			Offset: int64(word>>(flagBits+lengthBits)) * sectorSize, Length: int64(word>>flagBits%(1<<lengthBits)) * sectorSize,
			Write: word&isWrite != 0, Meta: word&isMeta != 0, Hit: word&isHit != 0,
		}
		if r.head.Load()-*tail > ringSize { // overwritten while it was read
			lost++
		} else if access.Length > 0 {
			visit(Request{access, word&isZeroes != 0, r.origin.Add(time.Duration(ended)), time.Duration(took)})
		}
	}
}

// Follower reads a volume's requests beside the policy. It is for one goroutine at a time.
type Follower struct {
	// Waiting is raised within a moment of new requests.
	Waiting await.Signal

	ring *ring
	tail uint64
}

// Take visits the requests since the last call, and returns how many came too fast to be kept.
func (f *Follower) Take(visit func(Request)) (lost int64) { return f.ring.read(&f.tail, visit) }

// SetTimed has each request read the clock, or no longer.
func (f *Follower) SetTimed(timed bool) { f.ring.timed.Store(timed) }
