package device

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

const writeThrough, writeBack = "queue/write_cache=write through", "queue/write_cache=write back"

// flushRig is a driveCaches over drives that only take note of their commands.
type flushRig struct {
	driveCaches
	t       *testing.T
	answers map[string]error
	noting  sync.Mutex
	sent    []string
	opened  int
}

type notingDrive struct {
	rig  *flushRig
	name string
}

func (r *flushRig) note(change func()) {
	r.noting.Lock()
	defer r.noting.Unlock()
	change()
}

func (d notingDrive) Flush() error {
	d.rig.note(func() { d.rig.sent = append(d.rig.sent, d.name) })
	return d.rig.answers[d.name]
}

func (d notingDrive) Close() error {
	d.rig.opened--
	return nil
}

func newFlushRig(t *testing.T, m *sysfstest.Machine, path string) *flushRig {
	r := &flushRig{t: t, answers: map[string]error{}}
	r.root = m.Root
	r.tops = func(survey sysfs.Survey) []sysfs.Node { return devicesAt(survey, path) }
	r.open = func(node sysfs.Node) (flusher, error) {
		r.note(func() { r.opened++ })
		return notingDrive{r, node.Name()}, nil
	}
	t.Cleanup(func() {
		if r.close(); r.opened != 0 {
			t.Errorf("%d drives are left open", r.opened)
		}
	})
	return r
}

func (r *flushRig) later() *flushRig {
	r.looked = r.looked.Add(-time.Second)
	return r
}

func (r *flushRig) reaches(drives string, want error) {
	r.t.Helper()
	r.sent = nil
	err := r.flush()
	if slices.Sort(r.sent); strings.Join(r.sent, " ") != drives || !errors.Is(err, want) {
		r.t.Errorf("reached %q, %v; want %q, %v", r.sent, err, drives, want)
	}
}

func TestFlushReachesWhatTheKernelPassesOver(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", writeBack)
	m.Device("vda", nil, writeThrough)
	for _, name := range []string{"sdb", "sdc", "sdd", "sde", "sdf"} {
		m.USBDrive(name, "1058", writeThrough)
	}
	m.Partition("sdb", 1, 2048, 4096)
	m.Partition("sdb", 2, 6144, 4096)
	m.Device("md0", []string{"sda", "sdb1", "sdc", "sdd", "sde"}, writeBack, "md/level=raid6",
		"md/dev-sdc/state=faulty,write_error", "md/dev-sdd/slot=none", "md/dev-sde/state=spare", "md/dev-sde/slot=2")
	m.Device("dm-0", []string{"sdb1", "sdb2"}, writeThrough)
	m.Device("dm-1", []string{"sda"}, writeThrough)
	m.Device("dm-2", []string{"sdf"}, writeThrough, "dm/uuid=mpath-1")
	m.Device("loop0", nil, writeBack, "loop/backing_file=/srv/image")
	m.Device("loop1", nil, writeBack, "loop/backing_file=/dev/sdf")
	m.Device("loop2", nil, writeBack, "loop/backing_file=/hidden/image")
	m.Mount("md0", "/srv", "ext4", "rw")
	m.Mount("loop2", "/hidden", "ext4", "rw")
	for path, want := range map[string]string{
		"/dev/sda": "", "/dev/vda": "", "/dev/sdb": "sdb", "/dev/sdb2": "sdb", "/dev/md0": "sdb sde", "/dev/dm-0": "sdb", "/dev/dm-1": "sda",
		"/dev/dm-2": "", "/srv/cache": "sdb sde", "/dev/loop0": "sdb sde", "/dev/loop1": "sdf", "/hidden/file": "", "/elsewhere": "",
	} {
		t.Run(path, func(t *testing.T) { newFlushRig(t, m, path).reaches(want, nil) })
	}
}

func TestFlushFollowsTheSettingAndTheDrivesAnswer(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", writeBack, "diskseq=1")
	r := newFlushRig(t, m, "/dev/sda")
	r.reaches("", nil)
	m.Set("sda", writeThrough)
	r.later().reaches("sda", nil)
	for _, failure := range []error{os.ErrDeadlineExceeded, unix.EPERM} {
		r.answers["sda"] = failure
		r.reaches("sda", unix.EIO)
	}
	r.answers["sda"] = errors.ErrUnsupported
	r.reaches("sda", nil)
	r.later().reaches("", nil)

	clear(r.answers)
	m.Set("sda", "diskseq=2")
	r.later().reaches("sda", nil)
	must(t, os.RemoveAll(m.Node("sda").Dir()))
	r.later().reaches("", unix.EIO)
}

func TestAFileOnADriveThatIsNotOursStillFlushes(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", writeThrough)
	r := newFlushRig(t, m, "/dev/sda")
	r.bestEffort, r.answers["sda"] = true, unix.ETIMEDOUT
	r.reaches("sda", unix.EIO)
	r.answers["sda"] = unix.EPERM
	r.reaches("sda", nil)
	r.reaches("", nil)
}

func TestAMemberFailsFlushesOnlyWhileItsArrayCountsOnIt(t *testing.T) {
	m := sysfstest.New(t)
	for _, name := range []string{"sda", "sdb", "sdc"} {
		m.Drive(name, "ATA", writeThrough)
	}
	m.Device("md0", []string{"sda", "sdb", "sdc"}, writeBack, "md/level=raid1", "md/dev-sdc/slot=none")
	r := newFlushRig(t, m, "/dev/md0")
	r.answers["sdb"] = unix.ETIMEDOUT
	r.reaches("sda sdb", unix.EIO)
	m.Set("md0", "md/dev-sdb/state=faulty")
	r.looked = time.Now().Add(time.Hour)
	r.reaches("sda sdb", nil)
	m.Set("md0", "md/dev-sdc/slot=1")
	r.later().reaches("sda sdc", nil)
	m.Set("sdc", "device/state=offline")
	r.later().reaches("sda", nil)
}
