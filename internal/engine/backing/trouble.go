package backing

import (
	"sync/atomic"
	"time"
)

// troubleMemory is how long a failed request counts if nothing shows that its cause is gone.
const troubleMemory = 24 * time.Hour

// trouble remembers the last read and the last write that failed for good. A disk that is full or has a
// bad sector answers most other requests, so not every success ends it.
type trouble struct {
	read, write atomic.Pointer[failedRequest]
}

type failedRequest struct {
	offset, end int64
	at          time.Time
}

func (f *failedRequest) counts() bool { return f != nil && time.Since(f.at) < troubleMemory }

func (t *trouble) note(write bool, offset, length int64, failed bool) {
	switch {
	case failed && write:
		t.write.Store(&failedRequest{offset, offset + length, time.Now()})
	case failed:
		t.read.Store(&failedRequest{offset, offset + length, time.Now()})
	default:
		if write {
			t.write.Store(nil)
		}
		if f := t.read.Load(); f != nil && offset <= f.offset && f.end <= offset+length {
			t.read.CompareAndSwap(f, nil)
		}
	}
}

// Troubled reports a write that failed with no good write since, or a read whose place has not been read or written since.
func (d *Disk) Troubled() bool {
	return d.trouble.read.Load().counts() || d.trouble.write.Load().counts()
}
