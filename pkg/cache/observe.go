package cache

import (
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/policy"
)

const accessLogSize = 8192

// An entry of the access log is one word: the first sector, the count of sectors, and flags.
const (
	accessLengthBits = 19
	accessFlagBits   = 3

	accessWrite = 1
	accessMeta  = 2
	accessHit   = 4
)

// accessLog carries requests to the policy, so that a hit takes neither the policy's lock nor its
// time. Under extreme load it drops some, which costs only precision.
type accessLog struct {
	entries [accessLogSize]atomic.Uint64
	head    atomic.Uint64
	tail    uint64 // guarded by planMu
}

// served counts a finished request. spared says that the disk had no part in it.
func (v *Volume) served(a policy.Access, spared bool) {
	v.counters.count(a, spared)
	entry := (uint64(a.Offset/sectorSize)<<accessLengthBits | uint64(min(a.Length/sectorSize, 1<<accessLengthBits-1))) << accessFlagBits
	if a.Write {
		entry |= accessWrite
	}
	if a.Meta {
		entry |= accessMeta
	}
	if a.Hit {
		entry |= accessHit
	}
	index := v.accesses.head.Add(1) - 1
	v.accesses.entries[index%accessLogSize].Store(entry)
	if index%(accessLogSize/2) == 0 || !spared && !a.Write {
		v.c.attention.Raise()
	} else {
		v.c.callAttention()
	}
}

// observeAll hands the logged requests to the policy, and returns the time. The caller holds planMu.
func (v *Volume) observeAll() time.Time {
	log, now := &v.accesses, time.Now()
	head := log.head.Load()
	if head != log.tail {
		v.c.orderMoved.Store(true)
	}
	from := max(log.tail, max(head, accessLogSize)-accessLogSize)
	for log.tail = head; from < head; from++ {
		entry := log.entries[from%accessLogSize].Swap(0)
		if sectors := entry >> accessFlagBits % (1 << accessLengthBits); sectors != 0 {
			v.plan.Observe(now, policy.Access{
				Offset: int64(entry>>(accessFlagBits+accessLengthBits)) * sectorSize,
				Length: int64(sectors) * sectorSize,
				Write:  entry&accessWrite != 0,
				Meta:   entry&accessMeta != 0,
				Hit:    entry&accessHit != 0,
			})
		}
	}
	return now
}

// timed tells the policy how long a request took, if the policy is not busy: a sample will do.
func (v *Volume) timed(a policy.Access, start time.Time) {
	if !v.c.planMu.TryLock() {
		return
	}
	defer v.c.planMu.Unlock()
	if v.plan.WantsLatency() {
		now := time.Now()
		v.plan.Timed(now, a, now.Sub(start))
	}
}
