package drive

import (
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// meter tells from the kernel's counters whether the drives were used, and whether by someone else.
// Commands sent with SG_IO, such as SMART's, are not in those counters.
type meter struct {
	stack         []sysfs.Node
	layers        []sysfs.Node // what lies under the disk and on a spinning drive
	members       []*member
	bytesRead     func() int64     // through the disk, by us
	neighbours    func() []*layout // our other disks on the same drives
	timeSuspended func() time.Duration

	mu        sync.Mutex
	beside    []*layout    // the neighbours at the last reading
	ours      []sysfs.Node // their stacks and our own, each node once
	activity  spindown.Activity
	changed   time.Time
	perDrive  map[*member]uint64
	highWater map[foreignSource]int64
	suspended time.Duration
	resumes   uint64
	excused   int // readers of ours that go past bytesRead
}

type foreignSource struct {
	node  sysfs.Node
	reads bool
}

func newMeter(stack []sysfs.Node, members []*member, bytesRead func() int64, neighbours func() []*layout) *meter {
	m := &meter{
		stack: stack, members: members, bytesRead: bytesRead, neighbours: neighbours, ours: stack,
		timeSuspended: timeSuspended, suspended: timeSuspended(),
		changed: time.Now(), perDrive: map[*member]uint64{}, highWater: map[foreignSource]int64{},
	}
	for i, node := range stack {
		drives := node.Drives()
		if i > 0 && slices.ContainsFunc(members, func(d *member) bool { return !d.solidState && slices.Contains(drives, d.node) }) {
			m.layers = append(m.layers, node)
		}
	}
	m.read()
	return m
}

// timeSuspended is how long the machine has been suspended since it booted.
func timeSuspended() time.Duration {
	for {
		var before, boot, after unix.Timespec
		if unix.ClockGettime(unix.CLOCK_MONOTONIC, &before) != nil || unix.ClockGettime(unix.CLOCK_BOOTTIME, &boot) != nil ||
			unix.ClockGettime(unix.CLOCK_MONOTONIC, &after) != nil {
			return 0
		}
		if time.Duration(after.Nano()-before.Nano()) < 100*time.Millisecond { // or else we were held up between them
			return time.Duration(boot.Nano() - after.Nano())
		}
	}
}

func (m *meter) read() spindown.Activity {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.stack) == 0 {
		return m.activity
	}
	if suspended := m.timeSuspended(); suspended > m.suspended+time.Second/2 {
		m.suspended = suspended
		m.resumes++ // the kernel spins drives up as it resumes
	}
	m.followNeighbours()
	var all uint64
	disk, watched := m.stack[0], false
	for _, drive := range m.members {
		if drive.solidState {
			continue
		}
		if counters, ok := drive.node.Counters(); ok { // a drive that vanished did not wake
			m.perDrive[drive] = counters.Sectors() + counters.Flushes + m.resumes
			m.watchOtherPartitions(drive, counters)
			if drive.node == disk {
				m.watchOtherReaders(counters)
				watched = true
			}
		}
		all += m.perDrive[drive]
	}
	if all != m.activity.All {
		m.activity.All, m.changed = all, time.Now()
	}
	if !watched {
		if counters, ok := disk.Counters(); ok {
			m.watchOtherReaders(counters)
		}
	}
	m.watchOtherHolders()
	return m.activity
}

// followNeighbours starts the counts afresh when our share of the totals comes to mean something else.
func (m *meter) followNeighbours() {
	beside := m.neighbours()
	if slices.Equal(beside, m.beside) {
		return
	}
	m.beside, m.ours = beside, slices.Clone(m.stack)
	for _, l := range beside {
		for _, node := range l.stack {
			if !slices.Contains(m.ours, node) {
				m.ours = append(m.ours, node)
			}
		}
	}
	clear(m.highWater)
}

// note takes a count of foreign sectors, made by reading a total and then subtracting our share. I/O of ours that is
// in flight makes such a count too low but never too high, so only a new maximum is news.
func (m *meter) note(source foreignSource, sectors int64) {
	if most, known := m.highWater[source]; !known || sectors > most {
		m.highWater[source] = sectors
		if m.excused == 0 {
			m.activity.Foreign++
		}
	}
}

// excuse counts what came before as it stands, and then changes the number of excused readers.
func (m *meter) excuse(change int) {
	m.read()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.excused += change
}

func (m *member) sectorsTouched() int64 {
	if m.port == nil {
		return 0
	}
	return m.port.BytesRead() / sysfs.SectorSize
}

func (m *meter) watchOtherPartitions(drive *member, total sysfs.Counters) {
	others, partitioned := int64(total.Sectors()), false
	for _, node := range m.ours {
		if node != drive.node && node.Whole() == drive.node {
			ours, ok := node.Counters()
			if !ok {
				return
			}
			others, partitioned = others-int64(ours.Sectors()), true
		}
	}
	for _, l := range m.beside {
		if theirs := l.memberAt(drive.node); theirs != nil {
			others -= theirs.sectorsTouched()
		}
	}
	if partitioned {
		m.note(foreignSource{node: drive.node}, others-drive.sectorsTouched())
	}
}

// watchOtherReaders looks at the disk itself: our claim on it does not keep readers out.
func (m *meter) watchOtherReaders(counters sysfs.Counters) {
	disk := m.stack[0]
	others := int64(counters.SectorsRead) - m.bytesRead()/sysfs.SectorSize
	if len(m.members) > 0 && m.members[0].node == disk {
		others -= m.members[0].sectorsTouched()
	}
	m.note(foreignSource{disk, true}, others)
}

// watchOtherHolders looks at what else is built on the disk's layers, such as the other volumes of an LVM group.
func (m *meter) watchOtherHolders() {
	for _, node := range m.layers {
		for _, holder := range node.Holders() {
			if counters, ok := holder.Counters(); ok && !slices.Contains(m.ours, holder) {
				m.note(foreignSource{node: holder}, int64(counters.Sectors()))
			}
		}
	}
}

// activityOf changes with whatever may have spun one drive up.
func (m *meter) activityOf(drive *member) uint64 {
	m.read()
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.perDrive[drive]
}

// lastChange is when read last saw the drives' counters move.
func (m *meter) lastChange() time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changed
}
