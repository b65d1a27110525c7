package drive

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// layout is what a disk is built on at one time.
type layout struct {
	stack   []sysfs.Node            // the disk first, and no failed member or spare; empty for a file
	arrays  atomic.Pointer[[]array] // as last read
	members []*member
	meter   *meter
}

// newLayout keeps those of the known members that are still in the stack.
func (g *Group) newLayout(stack []sysfs.Node, arrays []array, known []*member) *layout {
	l := &layout{stack: stack}
	l.arrays.Store(&arrays)
	for _, node := range stack {
		if len(node.Lower()) > 0 {
			continue
		}
		if i := slices.IndexFunc(known, func(m *member) bool { return m.node == node }); i >= 0 {
			l.members = append(l.members, known[i])
			continue
		}
		m := &member{node: node, traits: traitsOf(node), log: g.log.With("drive", node.DevPath())}
		if m.scsi {
			m.port, m.openErr = g.open(node)
		}
		l.members = append(l.members, m)
	}
	l.meter = newMeter(stack, l.members, g.bytesRead, func() []*layout { return g.neighbours(l.members) })
	return l
}

// currentLayout follows an array whose members fail or are replaced, and a logical volume that is moved.
func (g *Group) currentLayout() *layout {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.layout.Load()
	if bare := len(old.stack) == 1 && len(old.members) == 1; bare || len(old.stack) == 0 || g.closed {
		return old
	}
	stack, arrays := g.reader.read(old.stack[0])
	old.arrays.Store(&arrays)
	if len(stack) < 2 || slices.Equal(stack, old.stack) { // a disk that is gone has no stack
		return old
	}
	l := g.newLayout(stack, arrays, old.members)
	l.configure(g.root, g.options)
	g.layout.Store(l)
	for _, m := range old.members {
		if !slices.Contains(l.members, m) {
			_ = m.close() // it was only ever read
		}
	}
	return l
}

func (l *layout) configure(root sysfs.Root, options Options) {
	settings := map[sysfs.Node]Method{}
	for path, method := range options.Methods {
		if node, ok := root.ByPath(path); ok {
			settings[node.Whole()] = method
		}
	}
	for _, m := range l.members {
		setting := cmp.Or(settings[m.node], options.Method, Auto)
		methods, whyNone := m.candidates(setting)
		if len(methods) > 0 && m.openErr != nil {
			methods, whyNone = nil, m.openErr.Error()
		}
		if len(methods) > 0 && setting == SCSIStop && !l.safeToStop(m) {
			methods, whyNone = nil, "after scsi-stop it would fail the I/O of the array or of other partitions; "+
				"use scsi-standby, or set allow_restart to 1 in its scsi_disk directory in sysfs"
		}
		if len(methods) > 0 {
			m.allowForSpinUp()
		}
		m.learn(func(b *belief) {
			if b.setting != setting || len(b.methods) == 0 || len(methods) == 0 {
				*b = belief{setting: setting, methods: methods, whyNone: whyNone, stopped: b.stopped, stoppedAt: b.stoppedAt}
			}
			b.mayAsk = !m.usb || options.Poll
			b.trusted = b.trusted && b.mayAsk
		})
	}
}

// safeToStop tells whether all I/O to a stopped drive will be preceded by a start. Ours is, but md writes its own
// metadata and drops a member that fails, and other partitions have other users.
func (l *layout) safeToStop(m *member) bool {
	if restarts, _ := m.node.SCSIAttr("allow_restart"); m.ata || restarts == "1" {
		return true
	}
	disk := l.stack[0]
	return disk == m.node || disk.Whole() == m.node && len(m.node.Partitions()) == 1
}

func (l *layout) cannotStop() string {
	if len(l.stack) == 0 {
		return "the disk is a file, not a drive"
	} else if len(l.members) == 0 {
		return "its array has no working member"
	}
	for _, m := range l.members {
		if b := m.believed(); b.method() == None && (!m.solidState || len(l.stoppable()) == 0) {
			return fmt.Sprintf("%s can't be stopped: %s", m.node.DevPath(), b.whyNone)
		}
	}
	return ""
}

// memberAt returns nil if the disk does not have that drive.
func (l *layout) memberAt(node sysfs.Node) *member {
	if i := slices.IndexFunc(l.members, func(m *member) bool { return m.node == node }); i >= 0 {
		return l.members[i]
	}
	return nil
}

// stoppable leaves out SSDs, such as an array's journal.
func (l *layout) stoppable() []*member {
	return slices.DeleteFunc(slices.Clone(l.members), func(m *member) bool { return m.believed().method() == None })
}
