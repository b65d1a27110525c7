// Package drive finds the drives under a disk, and stops and wakes them together.
package drive

import (
	"cmp"
	"errors"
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

	// Only Open reads the rest.
	Log *slog.Logger
	// Peers, unless nil, has the Groups that may lie on the same drives. This one is among them until it is closed.
	Peers *Peers
	// Asleep says that an earlier process has stopped the drives.
	Asleep bool
}

// Group is the drives under one disk. It is a spindown.Shared, and safe for concurrent use.
type Group struct {
	machine
	peers     *Peers
	bytesRead func() int64
	log       *slog.Logger
	layout    atomic.Pointer[layout]
	reviving  singleflight.Group

	mu      sync.Mutex // for changes of options and layout
	options Options
	reader  stackReader
	closed  bool
}

var _ spindown.Shared = (*Group)(nil)

// Open finds the drives under a disk, and sends them nothing. Reads that bypass disk count as another program's.
// A disk that can't be stopped is no error: CannotStop says why.
func Open(disk *device.File, options Options) (*Group, error) {
	var top []sysfs.Node
	if node, ok := disk.Node(); ok {
		top = append(top, node)
	}
	return open(machine{sysfs.Host, openHardware, device.MapperRAIDs}, top, disk.BytesRead, options)
}

// machine is what a Group uses of the host.
type machine struct {
	root  sysfs.Root
	open  func(sysfs.Node) (port, error)
	raids func(sysfs.Node) ([]device.MapperRAID, error)
}

// open takes the disk's node, or none for a file.
func open(host machine, top []sysfs.Node, bytesRead func() int64, options Options) (*Group, error) {
	g := &Group{
		machine: host, bytesRead: bytesRead, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), peers: cmp.Or(options.Peers, new(Peers)),
		reader: stackReader{raids: host.raids, plain: map[sysfs.Node][]sysfs.Node{}},
	}
	var stack []sysfs.Node
	var arrays []array
	if len(top) > 0 {
		stack, arrays = g.reader.read(top[0])
	}
	l := g.newLayout(stack, arrays, nil)
	g.layout.Store(l)
	g.peers.add(g)
	if err := g.Configure(options); err != nil {
		g.Close()
		return nil, err
	}
	if options.Asleep && l.cannotStop() == "" {
		for _, m := range l.stoppable() {
			l.noteStopped(m)
		}
	}
	return g, nil
}

// Configure changes the methods and polling. It gives a drive that was given up on another chance.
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
	g.peers.remove(g)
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
func (g *Group) CannotStop() string { return g.currentLayout().cannotStop() }

// Wake spins all the drives up at once. Left to the I/O, an array's members would start one after another.
func (g *Group) Wake() error {
	return inParallel(g.currentLayout().members, func(m *member) error {
		if b := m.believed(); m.port == nil || b.method() == None && !b.stopped {
			return nil
		}
		return m.wake()
	})
}

// Woken asks the drives whose answers can be trusted whether they spin.
func (g *Group) Woken() bool { return anyOf(g.currentLayout().stoppable(), (*member).woken) }

// Activity reads the kernel's counters.
func (g *Group) Activity() spindown.Activity { return g.layout.Load().meter.read() }

// AsOurs runs a program of ours that reads the disk by itself, which must not count as another's use.
func (g *Group) AsOurs(read func()) {
	own := g.layout.Load()
	for _, l := range append(g.neighbours(own.members), own) { // a probe of a partition reads its drive's table too
		l.meter.excuse(1)
		defer l.meter.excuse(-1)
	}
	read()
}

// Revive is for after an I/O error on the disk. It starts any SCSI drive that someone has stopped, and tells whether
// there was one, so that the I/O is worth repeating at once. Concurrent calls share one attempt.
func (g *Group) Revive() bool {
	started, _, _ := g.reviving.Do("", func() (any, error) { return anyOf(g.currentLayout().members, (*member).revive), nil })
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
