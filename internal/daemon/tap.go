package daemon

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/control"
)

const (
	tapSize = 1 << 14
	// The ring is emptied this long after a request, or when it has taken another tapBatch.
	tapDelay = time.Second
	tapBatch = tapSize / 4
	// listenerBacklog bounds the requests that wait for a slow `record`.
	listenerBacklog = 1 << 18

	sectorSize    = 512
	tapLengthBits = 20
	tapFlagBits   = 2
	tapWrite      = 1
	tapMeta       = 2
)

var processStart = time.Now()

// tap carries a volume's requests off the I/O path, to `record` and `advise`. Adding takes no lock,
// and a full ring loses its oldest entries.
type tap struct {
	head      atomic.Uint64
	rung      atomic.Bool // the consumer knows of new entries, so that only the first of a batch rings
	recording atomic.Bool
	doorbell  await.Signal
	filling   await.Signal
	entries   [tapSize]tapEntry

	mu        sync.Mutex // the consumer's
	tail      uint64
	listeners map[*Batch]bool
}

type tapEntry struct {
	number      atomic.Uint64 // its position plus one, stored last
	access      atomic.Uint64 // first sector, count of sectors, flags
	ended, took atomic.Int64  // only while recording
}

// add notes a finished request. took is zero if it was not timed.
func (t *tap) add(offset, length int64, write, meta bool, took time.Duration) {
	access := (uint64(offset/sectorSize)<<tapLengthBits | uint64(length/sectorSize)) << tapFlagBits
	if write {
		access |= tapWrite
	}
	if meta {
		access |= tapMeta
	}
	number := t.head.Add(1)
	entry := &t.entries[(number-1)%tapSize]
	entry.access.Store(access)
	if t.recording.Load() {
		entry.ended.Store(int64(time.Since(processStart)))
		entry.took.Store(int64(took))
	}
	entry.number.Store(number)
	if !t.rung.Load() && t.rung.CompareAndSwap(false, true) {
		t.doorbell.Raise()
	}
	if number%tapBatch == 0 {
		t.filling.Raise()
	}
}

// awaitBatch returns when the ring is due to be emptied, or false once ctx has ended.
func (t *tap) awaitBatch(ctx context.Context) bool {
	select {
	case <-t.doorbell:
	case <-ctx.Done():
		return false
	}
	select {
	case <-time.After(tapDelay):
	case <-t.filling:
	case <-ctx.Done():
	}
	return true
}

// take visits the entries that are complete, and returns how many were lost. The caller holds mu.
func (t *tap) take(visit func(blockio.Request)) (lost int64) {
	t.rung.Store(false)
	for ; ; t.tail++ {
		if head := t.head.Load(); head-t.tail > tapSize {
			lost, t.tail = lost+int64(head-tapSize/2-t.tail), head-tapSize/2
		}
		entry := &t.entries[t.tail%tapSize]
		// A writer that was held up for a whole lap leaves an old number, and the ring then waits for the next lap.
		if entry.number.Load() != t.tail+1 {
			return lost // whoever completes it rings again
		}
		access, ended, took := entry.access.Load(), entry.ended.Load(), entry.took.Load()
		if t.head.Load()-t.tail > tapSize { // overwritten while it was read
			lost++
			continue
		}
		request := blockio.Request{
			Time: time.Duration(ended - took), Service: time.Duration(took), Meta: access&tapMeta != 0,
			Offset: int64(access>>(tapFlagBits+tapLengthBits)) * sectorSize,
			Length: int64(access>>tapFlagBits%(1<<tapLengthBits)) * sectorSize,
		}
		if access&tapWrite != 0 {
			request.Op = blockio.Write
		}
		if request.Length > 0 {
			visit(request)
		}
	}
}

func (v *volume) keepTap(ctx context.Context) {
	for v.tap.awaitBatch(ctx) {
		v.emptyTap()
		v.d.monitor.Tend()
	}
}

func (v *volume) emptyTap() {
	t, info, now := &v.tap, v.Info(), time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	lost := t.take(func(r blockio.Request) {
		v.d.profile.Observe(now, reuse.Access{Volume: uint16(info.ID), VolumeSize: info.Size, Offset: r.Offset, Length: r.Length, Write: r.Op == blockio.Write})
		for batch := range t.listeners {
			batch.add(r)
		}
	})
	for batch := range t.listeners {
		batch.Lost += lost
	}
}

// Batch is a stretch of a volume's reads and writes. Times count from the start of the recording.
type Batch struct {
	Requests []blockio.Request `json:"requests"`
	// Lost counts requests that came too fast to be passed on.
	Lost int64 `json:"lost"`

	began time.Duration
}

func (b *Batch) add(r blockio.Request) {
	if len(b.Requests) == listenerBacklog {
		b.Lost++
		return
	}
	if r.Time+r.Service < b.began { // it ended just as the recording began, and has no time of its own
		r.Service = 0
	}
	r.Time = max(0, r.Time-b.began)
	b.Requests = append(b.Requests, r)
}

// Trace sends a volume's requests until the caller ends it. An empty first batch says that it has begun,
// and the last holds every request that was answered before the end.
var Trace = live("trace", func(d *Daemon, ctx context.Context, ref string, send func(Batch)) (control.None, error) {
	v, err := d.find(ref)
	if err != nil {
		return control.None{}, err
	}
	t, batch := &v.tap, &Batch{began: time.Since(processStart)}
	v.emptyTap()
	t.listen(batch, true)
	defer t.listen(batch, false)
	send(Batch{})
	for more := true; more; {
		more = await.Pause(ctx, 50*time.Millisecond) == nil
		v.emptyTap()
		t.mu.Lock()
		ready := *batch
		batch.Requests, batch.Lost = nil, 0
		t.mu.Unlock()
		if len(ready.Requests) > 0 || ready.Lost > 0 {
			send(ready)
		}
	}
	return control.None{}, nil
})

func (t *tap) listen(batch *Batch, on bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.listeners == nil {
		t.listeners = map[*Batch]bool{}
	}
	if delete(t.listeners, batch); on {
		t.listeners[batch] = true
	}
	t.recording.Store(len(t.listeners) > 0)
}

// ProfileCall gives what `advise` needs of the requests since the daemon started.
const ProfileCall control.Method[control.None, control.None, reuse.Profile] = "advise"

var _ = live(string(ProfileCall), func(d *Daemon, _ context.Context, _ control.None, _ func(control.None)) (reuse.Profile, error) {
	for _, v := range d.list() {
		v.emptyTap()
	}
	return d.profile.Profile(time.Now()), nil
})
