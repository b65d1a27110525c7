package watcher

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	// quietTime is how long nobody has used a filesystem when it is looked at. A script that mounts, writes and
	// unmounts pauses for less, or for whole seconds.
	quietTime = 1400 * time.Millisecond
	// patience is how long a quiet moment is waited for. A filesystem that has none is not about to be unmounted.
	patience = 20 * time.Second
)

// filesystem is one that is watched, with all of its mounts.
type filesystem struct {
	w       *watcher
	volumes []string
	mounts  atomic.Pointer[[]sysfs.Mount]
	stop    context.CancelFunc

	events    atomic.Pointer[events] // nil until it is marked
	gathered  atomic.Bool            // its metadata has been cached
	questions chan Question
	pins      pins
}

func (w *watcher) watch(ctx context.Context, mounts []sysfs.Mount, volumes []string) *filesystem {
	f := &filesystem{w: w, volumes: volumes, questions: make(chan Question, 4)}
	f.mounts.Store(&mounts)
	f.pins.f, f.pins.changed = f, await.NewSignal()
	ctx, f.stop = context.WithCancel(ctx)
	go func() {
		if err := f.run(ctx); ctx.Err() == nil {
			w.log.Warn("the files of a filesystem are not watched. No data is at risk", "mount", mounts[0].Point, "reason", err)
		}
	}()
	return f
}

// goesOn takes the filesystem's mounts as they are now. It ends the watch if there is none, or if they are of a later mount.
func (f *filesystem) goesOn(mounts []sysfs.Mount) bool {
	if e := f.events.Load(); len(mounts) == 0 || e != nil && !e.marked() {
		f.stop()
		return false
	}
	f.mounts.Store(&mounts)
	return true
}

func (f *filesystem) run(ctx context.Context) error {
	// The disk is up for a new mount, and should stay so until its metadata is in.
	keepUp := f.w.lease(ctx, AwaitQuiet, f.volumes...)
	e, err := f.mark(ctx)
	if keepUp != nil {
		keepUp()
	}
	if err != nil {
		return err
	}
	defer e.close()
	go e.listen(ctx)
	go f.answer(ctx)
	go f.pins.follow(ctx)
	go f.nameLosses(ctx)
	return f.gatherDaily(ctx)
}

func (f *filesystem) mark(ctx context.Context) (*events, error) {
	if err := await.Pause(ctx, quietTime); err != nil {
		return nil, err
	}
	end := f.w.lease(ctx, Lookup)
	if end == nil {
		return nil, errors.New("the daemon has gone")
	}
	defer end()
	v, err := f.enter()
	if err != nil {
		return nil, err
	}
	defer v.close()
	v.allowUnmount() // for so short a look
	e, err := newEvents(v.root, f.pins.see)
	if err == nil {
		f.events.Store(e)
	}
	return e, err
}

// awaitPause reports whether a pause reached the wanted length within a limit.
func awaitPause(ctx context.Context, pause func() time.Duration, wanted, limit time.Duration) bool {
	for began := time.Now(); time.Since(began) < limit; {
		if wait := wanted - pause(); wait <= 0 {
			return true
		} else if await.Pause(ctx, wait) != nil {
			break
		}
	}
	return false
}

func (f *filesystem) readMap(v *view) (*extents.Map, error) {
	return extents.Read(v.root, (*f.mounts.Load())[0], f.w.volumeOf)
}

func (f *filesystem) tell(ctx context.Context, hint Hint) error {
	err := f.w.daemon.Tell(ctx, hint)
	if err != nil && ctx.Err() == nil {
		f.w.fail(err)
	}
	return err
}
