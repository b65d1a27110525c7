// Package watcher follows the filesystems on the volumes, and tells the daemon what a range of a volume is
// called and which ranges will be wanted. It runs in a process of its own: the daemon's exit would wait for ever
// on a file of its own volume.
//
// It takes notifications and never permission events, so it can't hold up a program. It looks at a filesystem
// only under a lease, which the daemon refuses while the disk sleeps, and view.go says how it keeps out of an
// unmount's way. If it is dead or slow, only its hints are missing.
package watcher

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/users"
)

type watcher struct {
	daemon Daemon
	log    *slog.Logger
	fail   context.CancelCauseFunc

	news    atomic.Pointer[News]
	hasNews await.Broadcast

	mu          sync.Mutex
	filesystems map[uint64]*filesystem // by device number
}

// Run watches until ctx ends or the daemon goes. It needs CAP_SYS_ADMIN and CAP_DAC_READ_SEARCH.
func Run(ctx context.Context, daemon Daemon, log *slog.Logger) error {
	ctx, fail := context.WithCancelCause(ctx)
	w := &watcher{daemon: daemon, log: log, fail: fail, filesystems: map[uint64]*filesystem{}}
	w.news.Store(new(News))
	go func() { fail(users.WatchMounts(ctx, func() { w.survey(ctx) })) }()
	fail(daemon.Follow(ctx, func(news News) {
		if old := w.news.Swap(&news); !slices.Equal(old.Volumes, news.Volumes) {
			w.survey(ctx)
		}
		if news.Question == nil {
			w.hasNews.Fire()
			return
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		for _, f := range w.filesystems {
			f.ask(*news.Question)
		}
	}))
	return context.Cause(ctx)
}

func (w *watcher) volumeOf(node sysfs.Node) string {
	for _, v := range w.news.Load().Volumes {
		if v.Device == node.DevPath() {
			return v.Name
		}
	}
	return ""
}

// survey begins and ends the watch of each filesystem as it is mounted and unmounted. It opens none.
func (w *watcher) survey(ctx context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	mounts := map[uint64][]sysfs.Mount{}
	for _, m := range sysfs.Host.Mounts() {
		if extents.Knows(m.Type) {
			mounts[m.Number] = append(mounts[m.Number], m)
		}
	}
	// The ends come first, as a view would keep an unmounted filesystem alive.
	maps.DeleteFunc(w.filesystems, func(number uint64, f *filesystem) bool { return !f.goesOn(mounts[number]) })
	for number, list := range mounts {
		if w.filesystems[number] != nil {
			continue
		}
		var volumes []string
		for _, top := range sysfs.Host.Devices(list[0]) {
			for _, node := range top.Stack() {
				if name := w.volumeOf(node); name != "" && !slices.Contains(volumes, name) {
					volumes = append(volumes, name)
				}
			}
		}
		if volumes != nil {
			w.filesystems[number] = w.watch(ctx, list, volumes)
		}
	}
}

// lease returns nil if the daemon refuses, or has gone.
func (w *watcher) lease(ctx context.Context, purpose Purpose, volumes ...string) (end func()) {
	end, err := w.daemon.Lease(ctx, Lease{volumes, purpose})
	if err != nil && ctx.Err() == nil {
		w.fail(err)
	}
	return end
}
