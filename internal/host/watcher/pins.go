package watcher

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/tree"
)

// restFactor keeps the finding of pinned files to a small share of the time, however often they change.
const restFactor = 10

// pins tells the daemon where the pinned files of one filesystem lie, whenever they have changed.
type pins struct {
	f       *filesystem
	changed await.Signal

	mu  sync.Mutex
	all map[string]*pin // by name
}

type pin struct {
	paths []string
	// watched has each directory under the paths, and the name of each path in its parent.
	watched map[fileID]bool
	stale   bool
	known   bool // it has been walked, so its metadata is cached and the disk need not be up
}

func (p *pins) see(e event) {
	if e.mask&changes&^unix.FAN_ATTRIB == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pin := range p.all {
		if pin.watched[e.file] || pin.watched[fileID{dir: e.file.dir}] || e.mask&unix.FAN_Q_OVERFLOW != 0 {
			pin.stale = true
			p.changed.Raise()
		}
	}
}

func (p *pins) follow(ctx context.Context) {
	for {
		news := p.f.w.hasNews.Next()
		for _, name := range p.takeStale() {
			if err := p.refresh(ctx, name); errors.Is(err, errors.ErrUnsupported) {
				return
			} else if err != nil && ctx.Err() == nil {
				if named := new(fs.PathError); errors.As(err, &named) { // the filesystem may be encrypted, and the log not
					err = named.Err
				}
				p.f.w.log.Warn("a pin has not followed its files. No data is at risk", "mount", (*p.f.mounts.Load())[0].Point, "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-news:
		case <-p.changed:
		}
	}
}

// takeStale takes over the daemon's pins, and lists those that are new or have changed.
func (p *pins) takeStale() (names []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.all
	p.all = map[string]*pin{}
	for name, paths := range p.f.w.news.Load().Pins {
		if paths = p.f.ownPaths(paths); len(paths) == 0 {
			continue
		}
		if p.all[name] = old[name]; old[name] == nil || !slices.Equal(old[name].paths, paths) {
			p.all[name] = &pin{paths: paths, watched: map[fileID]bool{}, stale: true}
		}
		if p.all[name].stale {
			names = append(names, name)
		}
	}
	return names
}

// ownPaths picks those on this filesystem. It gives none if others lie on the same volume, as its hint would leave those out.
func (f *filesystem) ownPaths(paths []string) (own []string) {
	for _, path := range paths {
		if _, ours := f.mountOf(path); ours {
			own = append(own, path)
		} else if slices.ContainsFunc(sysfs.Host.Beneath(path), func(n sysfs.Node) bool { return slices.Contains(f.volumes, f.w.volumeOf(n)) }) {
			return nil
		}
	}
	return own
}

func (f *filesystem) mountOf(path string) (sysfs.Mount, bool) {
	m, found := sysfs.Host.MountOf(path)
	return m, found && m.Number == (*f.mounts.Load())[0].Number
}

func (p *pins) refresh(ctx context.Context, name string) error {
	pin, pace := p.all[name], &pacer{f: p.f, ctx: ctx}
	if !pin.known && !p.f.gathered.Load() {
		pace.volumes = p.f.volumes
	}
	m, err := pace.readMap()
	began, places, partial := time.Now(), extents.Places{}, false
	if err == nil {
		places, err = p.find(pin, pace, m, func(error) { partial = true })
	}
	if pace.rest(); err != nil {
		return err
	}
	pin.known = true
	for _, volume := range p.f.volumes {
		if err := p.f.tell(ctx, Hint{Volume: volume, Pin: name, Pinned: places[volume], Partial: partial}); err != nil {
			return err
		}
	}
	return await.Pause(ctx, min(restFactor*time.Since(began), time.Hour))
}

func (p *pins) find(pin *pin, pace *pacer, m *extents.Map, skipped func(error)) (extents.Places, error) {
	all, watched := extents.Places{}, map[fileID]bool{}
	watch := func(root int, dir, name string) {
		if h, err := handleOf(root, dir); err == nil {
			p.mu.Lock()
			defer p.mu.Unlock()
			watched[fileID{h, name}], pin.watched[fileID{h, name}] = true, true
		}
	}
	p.mu.Lock()
	pin.stale = false
	p.mu.Unlock()
	for _, outer := range pin.paths {
		root, err := pace.root()
		if err != nil {
			return nil, err
		}
		mount, ours := p.f.mountOf(outer)
		start, visible := pace.view.inside(outer, mount)
		if !ours || !visible {
			return nil, &fs.PathError{Op: "find", Path: outer, Err: errHidden}
		}
		watch(root, path.Dir(start), path.Base(start))
		places, err := tree.Tree{Root: pace.root, Start: start, Skipped: skipped}.Contents(m, func(root int, dir string) { watch(root, dir, "") })
		if errors.Is(err, fs.ErrNotExist) { // it may have been renamed, or be locked
			skipped(err)
		} else if err != nil {
			return nil, err
		}
		all.Add(places)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	pin.watched = watched
	return all, nil
}
