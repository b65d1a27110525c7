package daemon

// A replacement is a handover within one process, from a Daemon on the old SSD to a Daemon on the new one:
//
//  1. The new device is checked and cleared, and the volumes are drained and hold no more writes (replacecheck.go).
//  2. Requests wait while the old cache is closed, and its heir is made from its outline (switchover.go).
//  3. One write of the record puts the heir in charge. At that instant the disks have everything, so a
//     crash on either side of it loses nothing.
//  4. The heir copies what the old cache held, and the old device is erased (former.go).

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/message"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// ReplaceRequest names the cache's next device.
type ReplaceRequest struct {
	// Path is absolute.
	Path string `json:"path"`
	// Size and Force are as for Init.
	Size  int64 `json:"size"`
	Force bool  `json:"force"`
}

// ReplaceProgress is that of one step of a replacement.
type ReplaceProgress struct {
	Progress
	Step string `json:"step"`
}

// Replaced is a cache on its new device.
type Replaced struct {
	Cache       string `json:"cache"`
	SizeBytes   int64  `json:"size_bytes"`
	CopiedBytes int64  `json:"copied_bytes"`
	// Erased lists the old devices that this run has erased.
	Erased []string `json:"erased,omitempty"`
	// Earlier says that the cache was there already, and at most the erasing was left.
	Earlier  bool     `json:"replaced_earlier,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

const replaceCall control.Method[ReplaceRequest, ReplaceProgress, Replaced] = "replace-cache"

var errSwitching = errors.New("the daemon is moving to another cache device. Try again in a moment")

// ReplaceCache moves the cache to another device, in its daemon or here if that is stopped.
func ReplaceCache(ctx context.Context, options Options, request ReplaceRequest, send func(ReplaceProgress)) (Replaced, error) {
	// The configuration may have been changed first, and then only the record knows where the cache is.
	sys, named := options.system(), options.Config.Cache
	if record, _ := sys.stateDir.Read(); record != nil && named != "" && (absolute(named) == request.Path || sys.same(named, request.Path)) {
		unnamed := *options.Config
		unnamed.Cache, options.Config = "", &unnamed
	}
	if another, err := servesAnother(ctx, options); err != nil {
		return Replaced{}, err
	} else if !another {
		if result, err := replaceCall.Call(ctx, options.Config.StateDir, request, send); !errors.Is(err, control.ErrNotRunning) {
			return result, err
		}
	}
	return replaceHere(ctx, options, request, send)
}

func replaceHere(ctx context.Context, options Options, request ReplaceRequest, send func(ReplaceProgress)) (Replaced, error) {
	d, err := openOrStandIn(ctx, options, false)
	if err != nil {
		return Replaced{}, err
	}
	r := newReplacement(d, request, send)
	if err := r.prepare(ctx); err != nil || r.result.Earlier {
		return r.result, errors.Join(err, d.close())
	}
	next, err := r.switchOver()
	if next == nil {
		return Replaced{}, err
	}
	r.finish(ctx, next)
	return r.result, errors.Join(r.failure, r.unfinished, next.close())
}

// openOrStandIn opens the cache, or a stand-in if its device is gone or dead and the disks lack nothing.
func openOrStandIn(ctx context.Context, options Options, takeOver bool) (*Daemon, error) {
	s, err := locate(ctx, options, access{patience: claimPatience, takeOver: takeOver})
	if err == nil {
		var d *Daemon
		if d, err = open(ctx, s, options); err == nil {
			return d, nil
		}
	}
	sys := options.system()
	away := sys.harmlessAbsence(options.cachePath(), err)
	if away == nil {
		return nil, err
	}
	if s, err = sys.standIn(ctx, away); err != nil {
		return nil, err
	}
	return open(ctx, s, options)
}

// mover is a Daemon's part in the replacements of its cache.
type mover struct {
	d *Daemon
	// busy is held from the checks to the switch, and in the next Daemon until the erasing has ended.
	busy                await.Lock
	draining, switching atomic.Bool
	// ready hands a replacement to the goroutine that would stop the daemon.
	ready chan *replacement
	// arrival is the replacement that has opened this Daemon, until resume.
	arrival *replacement
}

func (m *mover) init(d *Daemon) { m.d, m.busy, m.ready = d, await.NewLock(), make(chan *replacement) }

func (d *Daemon) whyClosed() error {
	if d.mover.switching.Load() {
		return errSwitching
	}
	return errStopping
}

// replace carries out the command in a daemon that serves.
func (m *mover) replace(ctx context.Context, request ReplaceRequest, send func(ReplaceProgress)) (Replaced, error) {
	d := m.d
	if d.shutdown.isLast {
		return Replaced{}, errStopping
	}
	if err := m.busy.LockUnless(ctx); err != nil {
		return Replaced{}, message.Refuse("another replacement is under way")
	}
	defer m.busy.Unlock()
	r := newReplacement(d, request, send)
	if err := d.asCommand(ctx, r.prepare); err != nil || r.result.Earlier {
		return r.result, err
	}
	select {
	case m.ready <- r:
	case <-d.life.Done():
		r.target.closeAll()
		return Replaced{}, errStopping
	}
	// A caller who leaves hears on which side of the switch it ended.
	if <-r.switched; r.failure != nil {
		return Replaced{}, r.failure
	}
	select {
	case <-r.finished:
		return r.result, r.unfinished
	case <-ctx.Done():
		return Replaced{}, fmt.Errorf("interrupted, but the cache is now on %s. No data is at risk. The daemon goes on to warm it, and to erase the old device", request.Path)
	}
}

// replacement is one move of the cache to another device.
type replacement struct {
	ReplaceRequest
	old    *Daemon
	send   func(ReplaceProgress)
	target *formatter
	held   map[string]frontend.Holder // by volume

	switched    chan struct{} // closed once failure is final
	failure     error         // why the cache stays where it was
	inheritance cache.Inheritance

	finished   chan struct{} // closed once the rest is final
	unfinished error
	result     Replaced
}

func newReplacement(d *Daemon, request ReplaceRequest, send func(ReplaceProgress)) *replacement {
	return &replacement{ReplaceRequest: request, old: d, send: send, held: map[string]frontend.Holder{}, switched: make(chan struct{}), finished: make(chan struct{})}
}

func (r *replacement) progress(step string) func(Progress) {
	return throttle(func(p Progress) { r.send(ReplaceProgress{p, step}) })
}

// finish warms the heir from the old device, and erases that.
func (r *replacement) finish(ctx context.Context, d *Daemon) {
	defer close(r.finished)
	if r.failure != nil {
		return
	}
	show := r.progress("Copying")
	copied, err := r.inheritance.Copy(ctx, func(done, total int64) { show(Progress{Done: done, Total: total}) })
	r.inheritance.End()
	untouched := r.old.site.away == nil && !r.old.cache.Stats().Degraded // or it may have been overwritten
	r.old.site.close()
	r.old, r.inheritance = nil, cache.Inheritance{}
	debug.FreeOSMemory()
	for _, v := range d.list() {
		v.health.KeepCopies()
	}
	r.result.CopiedBytes = copied
	if err != nil && ctx.Err() == nil { // the heir is failing already
		r.unfinished = fmt.Errorf("the cache is now on %s, but that can't be written: %w. No data is at risk, and the old device is not erased. "+
			"Move to another with 'ssdcached replace-cache'", d.site.path, err)
		return
	}
	if r.erase(ctx, d, untouched); ctx.Err() != nil {
		r.unfinished = fmt.Errorf("the cache is now on %s, but the work was cut short. No data is at risk. Run %s again to erase the old device", d.site.path, d.site.replaceAgain())
	}
}

func (r *replacement) erase(ctx context.Context, d *Daemon, justLeft bool) {
	erased, warnings := d.eraseFormer(ctx, justLeft, r.progress("Erasing"))
	r.result.Cache, r.result.SizeBytes, r.result.Erased = d.site.path, d.site.header.Capacity, erased
	r.result.Warnings = append(r.result.Warnings, warnings...)
	if c := d.config.Load(); c.Cache != "" && !d.site.same(c.Cache, d.site.path) {
		r.result.Warnings = append(r.result.Warnings, fmt.Sprintf("the configuration or a flag of serve still names %s as the cache. "+
			"That is passed over for as long as the state directory lasts: change it to %s", c.Cache, d.site.path))
	}
}
