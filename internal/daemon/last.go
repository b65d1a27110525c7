package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"syscall"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// ServeLast is the last daemon of a shutdown. It serves the devices that wait until their users have gone, or the
// power has. It calls drained if it has to go on alone, once the disks have everything.
func ServeLast(ctx context.Context, briefPath string, log *slog.Logger, drained func()) error {
	w, err := readBrief(briefPath)
	if err != nil {
		return err
	}
	c := config.Default()
	c.Cache, c.StateDir, c.KeepDirty, c.Listen = w.Cache, w.StateDir, w.KeepDirty, ""
	if err := c.ApplyFlags(config.Overrides{"idle": "never"}); err != nil {
		return err
	}
	sys := hostSystem(w.StateDir, log)
	sys.stateDir = fixedStateDir{sys.stateDir, w.StateID}
	return Serve(ctx, ServeOptions{Options: Options{Config: c, Log: log, fake: sys}, Impatience: context.Background, drained: drained})
}

// holdNoWrites sends every write on to the disk. Only dirty data that is to be kept stays where it is.
func (s *shutdown) holdNoWrites() {
	for _, v := range s.d.list() {
		if v.engine.Stats().Mode == cache.WriteBack && (!s.d.config.Load().KeepDirty || v.engine.Usage().DirtyBytes == 0) {
			v.mu.Lock()
			v.live["mode"] = cache.WriteThrough.String()
			v.mu.Unlock()
			v.configure()
		}
	}
}

// runLast takes the place of run.
func (s *shutdown) runLast(ctx context.Context, options ServeOptions, systemd *notifier) error {
	d := s.d
	d.warnIf(together(d.list(), func(v *volume) error { return v.front.serveOrGiveUp(ctx) }), mayHang)
	kind := drainFirst
	if d.config.Load().KeepDirty {
		kind = keepDirty
	}
	if !s.awaitRelease(ctx) {
		if kind == drainFirst {
			d.warnIf(d.whileDraining(func() error {
				return together(d.list(), func(v *volume) error { return v.drain(ctx, nil) })
			}), "a disk lacks data that the cache keeps")
		}
		d.keeper.saveAll(false)
		d.log.Info("a volume is still in use, and is served until the power goes")
		options.drained()
		// systemd takes the stacks down from here on.
		for len(s.heldDevices(ctx)) > 0 {
			if await.Pause(ctx, releaseInterval) != nil {
				break
			}
		}
	}
	return d.stop(context.Background(), kind, systemd)
}

// serveOrGiveUp deletes the device of a volume that could not be served, as nobody is left to mend that.
func (f *front) serveOrGiveUp(ctx context.Context) error {
	v := f.v
	if f.served() != nil {
		return nil
	}
	v.admin.Lock()
	defer v.admin.Unlock()
	if orphan, err := f.orphan(ctx); f.served() != nil || orphan == "" {
		return err
	}
	return v.d.site.giveUpDevice(ctx, v.name, f.owner(), v.d.log)
}

// directoryID tells a directory from the mount point that is left when its filesystem is unmounted.
type directoryID struct {
	Device uint64 `json:"device"`
	Inode  uint64 `json:"inode"`
}

func identifyDirectory(path string) directoryID {
	info, err := os.Stat(path)
	if err != nil {
		return directoryID{}
	}
	stat := info.Sys().(*syscall.Stat_t)
	return directoryID{stat.Dev, stat.Ino}
}

var errStateUnmounted = errors.New("the state directory has been unmounted")

// fixedStateDir is a state directory that is written only while it is the same directory.
type fixedStateDir struct {
	stateDir
	id directoryID
}

func (f fixedStateDir) change(write func() error) error {
	if f.id == (directoryID{}) || identifyDirectory(f.Path()) != f.id {
		return errStateUnmounted
	}
	return write()
}

func (f fixedStateDir) Prepare() error { return f.change(f.stateDir.Prepare) }
func (f fixedStateDir) Outdate() error { return f.change(f.stateDir.Outdate) }

func (f fixedStateDir) Write(r *Record) error {
	return f.change(func() error { return f.stateDir.Write(r) })
}

func (f fixedStateDir) Open(readOnly bool) (stateValues, cache.Store) {
	values, store := f.stateDir.Open(readOnly)
	return fixedValues{values, f}, fixedStore{store, f}
}

type fixedValues struct {
	stateValues
	dir fixedStateDir
}

func (f fixedValues) Put(name string, value []byte) error {
	return f.PutAll(map[string][]byte{name: value})
}

func (f fixedValues) PutAll(values map[string][]byte) error {
	return f.dir.change(func() error { return f.stateValues.PutAll(values) })
}

func (f fixedValues) LogWake(wake state.Wake) error {
	return f.dir.change(func() error { return f.stateValues.LogWake(wake) })
}

type fixedStore struct {
	cache.Store
	dir fixedStateDir
}

func (f fixedStore) Save(reset bool, changes map[uint64][]byte) error {
	return f.dir.change(func() error { return f.Store.Save(reset, changes) })
}
