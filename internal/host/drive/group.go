// Package drive finds the drives under a disk, and stops and wakes them together.
package drive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// Options says how to treat a disk's drives.
type Options struct {
	Method Method
	// Methods overrides Method for single drives, each named by any path under /dev that leads to it.
	// Entries for other disks' drives are ignored.
	Methods map[string]Method
	// Poll allows power queries over USB, where they wake some drives.
	Poll bool
	Log  *slog.Logger
}

// Group is the drives under one disk. It is a spindown.Drive, and safe for concurrent use.
type Group struct {
	root      sysfs.Root
	bytesRead func() int64
	open      func(sysfs.Node) (port, error)
	log       *slog.Logger
	layout    atomic.Pointer[layout]
	reviving  singleflight.Group

	mu      sync.Mutex // for changes of options and layout
	options Options
	closed  bool
}

var _ spindown.Drive = (*Group)(nil)

// Open finds the drives under a disk, and sends them nothing. Reads that bypass disk count as another program's.
// A disk that can't be stopped is no error: CannotStop says why.
func Open(disk *device.File, options Options) (*Group, error) {
	var stack []sysfs.Node
	if node, ok := disk.Node(); ok {
		stack = node.Stack()
	}
	g := newGroup(sysfs.Host, stack, disk.BytesRead, openHardware, options.Log)
	if err := g.Configure(options); err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

func newGroup(root sysfs.Root, stack []sysfs.Node, bytesRead func() int64, open func(sysfs.Node) (port, error), log *slog.Logger) *Group {
	g := &Group{root: root, bytesRead: bytesRead, open: open, log: cmp.Or(log, slog.New(slog.DiscardHandler))}
	g.layout.Store(g.newLayout(stack, nil))
	return g
}

// Configure changes the methods and polling, but not the log. It gives a drive that was given up on another chance.
// On an error nothing changes.
func (g *Group) Configure(options Options) error {
	for _, method := range append(slices.Collect(maps.Values(options.Methods)), options.Method) {
		if method != "" && !slices.Contains(Methods(), method) {
			return unknownMethod(string(method))
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.options = options
	g.layout.Load().configure(g.root, options)
	return nil
}

// Close lets go of the drives, and leaves them spinning or not.
func (g *Group) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.closed = true
	return inParallel(g.layout.Load().members, (*member).close)
}

// Info describes one drive.
type Info struct {
	Path   string `json:"path"`
	Method Method `json:"method"` // the one in use, never Auto
	USB    bool   `json:"usb"`
	// Polled is true if the drive's answers to power queries are trusted, so that wakes by SMART tools are noticed.
	Polled bool `json:"polled"`
}

// Drives describes the drives, and sends them nothing.
func (g *Group) Drives() []Info {
	var infos []Info
	for _, m := range g.layout.Load().members {
		b := m.believed()
		infos = append(infos, Info{m.node.DevPath(), b.method(), m.usb, b.trusted})
	}
	return infos
}

// CannotStop says why the disk can't be put to sleep, or gives "". One spinning member keeps the others up too.
func (g *Group) CannotStop() string {
	l := g.currentLayout()
	if len(l.members) == 0 {
		return "the disk is a file, not a drive"
	}
	for _, m := range l.members {
		if b := m.believed(); b.method() == None && (!m.solidState || len(l.stoppable()) == 0) {
			return fmt.Sprintf("%s can't be stopped: %s", m.node.DevPath(), b.whyNone)
		}
	}
	return ""
}

// Standby stops all the drives or none.
func (g *Group) Standby(ctx context.Context) error {
	if why := g.CannotStop(); why != "" {
		return errors.New(why)
	}
	l := g.layout.Load()
	if err := l.awaitQuiet(ctx); err != nil {
		return err
	}
	var mu sync.Mutex
	var spinning, stopped []*member
	add := func(list *[]*member, m *member) {
		mu.Lock()
		defer mu.Unlock()
		*list = append(*list, m)
	}
	if err := cmp.Or(inParallel(l.stoppable(), func(m *member) error {
		needed, err := m.needsStop(l.meter.activityOf(m))
		if needed {
			add(&spinning, m)
		}
		return err
	}), ctx.Err()); err != nil {
		return err
	}
	if err := inParallel(spinning, func(m *member) error {
		err := m.stop()
		if err == nil {
			add(&stopped, m)
		}
		return err
	}); err != nil {
		return errors.Join(err, inParallel(stopped, (*member).wake))
	}
	for _, m := range stopped {
		activity := l.meter.activityOf(m)
		m.learn(func(b *belief) { b.stopped, b.stoppedAt = true, activity })
	}
	return nil
}

// Wake spins all the drives up at once. Left to the I/O, an array's members would start one after another.
func (g *Group) Wake() error {
	return inParallel(g.layout.Load().members, func(m *member) error {
		if b := m.believed(); m.port == nil || b.method() == None && !b.stopped {
			return nil
		}
		return m.wake()
	})
}

// Woken asks the drives whose answers can be trusted whether they spin.
func (g *Group) Woken() bool { return anyOf(g.layout.Load().stoppable(), (*member).woken) }

// Activity reads the kernel's counters.
func (g *Group) Activity() spindown.Activity { return g.layout.Load().meter.read() }

// AsOurs runs a program of ours that reads the disk by itself, which must not count as another's use.
func (g *Group) AsOurs(read func()) {
	meter := g.layout.Load().meter
	meter.excuse(1)
	defer meter.excuse(-1)
	read()
}

// Revive is for after an I/O error on the disk. It starts any SCSI drive that someone has stopped, and tells whether
// there was one, so that the I/O is worth repeating at once. Concurrent calls share one attempt.
func (g *Group) Revive() bool {
	started, _, _ := g.reviving.Do("", func() (any, error) { return anyOf(g.layout.Load().members, (*member).revive), nil })
	return started.(bool)
}

func inParallel(members []*member, do func(*member) error) error {
	errs := make([]error, len(members))
	var all sync.WaitGroup
	for i, m := range members {
		all.Go(func() { errs[i] = do(m) })
	}
	all.Wait()
	return errors.Join(errs...)
}

func anyOf(members []*member, test func(*member) bool) bool {
	var found atomic.Bool
	var all sync.WaitGroup
	for _, m := range members {
		all.Go(func() {
			if test(m) {
				found.Store(true)
			}
		})
	}
	all.Wait()
	return found.Load()
}
