package daemon

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/reuse"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// listenerBacklog bounds the requests that wait for a slow `record`.
const listenerBacklog = 1 << 18

// tap passes a volume's requests on to `record`, `advise` and the naming of wakes.
type tap struct {
	v *volume

	mu        sync.Mutex
	listeners map[*Batch]bool
}

func (t *tap) run(ctx context.Context) {
	for {
		select {
		case <-t.v.engine.Follower().Waiting:
			t.empty()
		case <-ctx.Done():
			return
		}
	}
}

func (t *tap) empty() {
	v, info, now := t.v, t.v.engine.Info(), time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	var missed cache.Request
	lost := v.engine.Follower().Take(func(r cache.Request) {
		if r.Zeroes {
			return
		}
		if !r.Hit && (!r.Write || missed.Length == 0) {
			missed = r
		}
		v.d.profile.Observe(now, reuse.Access{Volume: uint16(info.ID), VolumeSize: info.Size, Offset: r.Offset, Length: r.Length, Write: r.Write})
		for batch := range t.listeners {
			batch.add(r)
		}
	})
	for batch := range t.listeners {
		batch.Lost += lost
	}
	if missed.Length > 0 {
		v.wakes.neededDisk(missed)
	}
}

// Batch is a stretch of a volume's reads and writes. Times count from the start of the recording.
type Batch struct {
	Requests []blockio.Request `json:"requests"`
	// Lost counts requests that came too fast to be passed on.
	Lost int64 `json:"lost"`

	began time.Time
}

func (b *Batch) add(r cache.Request) {
	if len(b.Requests) == listenerBacklog {
		b.Lost++
		return
	}
	request := blockio.Request{Offset: r.Offset, Length: r.Length, Meta: r.Meta}
	if r.Write {
		request.Op = blockio.Write
	}
	if r.Ended.After(b.began) { // or it ended just as the recording began, and has no time of its own
		request.Time, request.Service = max(0, r.Ended.Sub(b.began)-r.Took), r.Took
	}
	b.Requests = append(b.Requests, request)
}

// Trace sends a volume's requests until the caller ends it. An empty first batch says that it has begun,
// and the last holds every request that was answered before the end.
var Trace = live("trace", func(d *Daemon, ctx context.Context, ref string, send func(Batch)) (control.None, error) {
	v, err := d.find(ref)
	if err != nil {
		return control.None{}, err
	}
	t, batch := &v.tap, &Batch{began: time.Now()}
	v.tap.empty()
	t.listen(batch, true)
	defer t.listen(batch, false)
	send(Batch{})
	for more := true; more; {
		more = await.Pause(ctx, 50*time.Millisecond) == nil && !v.now().over()
		v.tap.empty()
		t.mu.Lock()
		ready := *batch
		batch.Requests, batch.Lost = nil, 0
		t.mu.Unlock()
		if len(ready.Requests) > 0 || ready.Lost > 0 {
			send(ready)
		}
	}
	if v.now().over() {
		return control.None{}, fmt.Errorf("the daemon no longer has the volume %s", v.name)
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
	t.v.engine.Follower().SetTimed(len(t.listeners) > 0)
}

// ProfileCall gives what `advise` needs of the requests since the daemon started.
const ProfileCall control.Method[control.None, control.None, reuse.Profile] = "advise"

var _ = live(string(ProfileCall), func(d *Daemon, _ context.Context, _ control.None, _ func(control.None)) (reuse.Profile, error) {
	for _, v := range d.list() {
		v.tap.empty()
	}
	return d.profile.Profile(time.Now()), nil
})
