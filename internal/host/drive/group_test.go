package drive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
	"github.com/ssdcached/ssdcached/pkg/hdparm"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

const spinUp = 30 * time.Second

// fakeDrive behaves as the reports say that real ones do.
type fakeDrive struct {
	mu         sync.Mutex
	state      hdparm.PowerState
	commands   []string
	rejects    []hdparm.Protocol
	standbyErr error
	stopsOnErr bool
	alwaysSays hdparm.PowerState
	testing    bool
	failReads  int
}

var protocolNames = map[hdparm.Protocol]string{hdparm.ATA16: "16", hdparm.ATA12: "12", hdparm.SCSI: ""}

func (d *fakeDrive) got(command string, via hdparm.Protocol, do func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.commands = append(d.commands, command+protocolNames[via])
	if slices.Contains(d.rejects, via) && (via != hdparm.SCSI || command == "standby") {
		return errors.ErrUnsupported
	}
	return do()
}

func (d *fakeDrive) spin() {
	if d.state != hdparm.Spinning {
		d.mu.Unlock()
		time.Sleep(spinUp)
		d.mu.Lock()
	}
	d.state = hdparm.Spinning
}

func (d *fakeDrive) Standby(via hdparm.Protocol) error {
	return d.got("standby", via, func() error {
		if d.standbyErr == nil || d.stopsOnErr {
			d.state = hdparm.Standby
		}
		return d.standbyErr
	})
}

func (d *fakeDrive) Stop() error {
	return d.got("stop", hdparm.SCSI, func() error { d.state = hdparm.Stopped; return nil })
}

func (d *fakeDrive) Start() error {
	return d.got("start", hdparm.SCSI, func() error { d.spin(); return nil })
}

func (d *fakeDrive) PowerState(via hdparm.Protocol) (state hdparm.PowerState, err error) {
	err = d.got("ask", via, func() error {
		if state = d.alwaysSays; state == hdparm.Unknown {
			state = d.state
		}
		return nil
	})
	return state, err
}

func (d *fakeDrive) SelfTesting(via hdparm.Protocol) (running bool, err error) {
	err = d.got("smart", via, func() error { d.spin(); running = d.testing; return nil })
	return running, err
}

func (d *fakeDrive) Touch() error {
	return d.got("read", hdparm.SCSI, func() error {
		if d.state == hdparm.Stopped {
			return unix.EIO
		}
		d.spin()
		if d.failReads--; d.failReads >= 0 {
			return unix.EIO
		}
		return nil
	})
}

// fakePort is one Group's way to a drive.
type fakePort struct {
	*fakeDrive
	bytesRead int64
}

func (p *fakePort) BytesRead() int64 { return p.bytesRead }
func (p *fakePort) Close() error     { return nil }

// expect checks the commands since its last call.
func (d *fakeDrive) expect(t *testing.T, want string) {
	t.Helper()
	d.mu.Lock()
	defer d.mu.Unlock()
	if got := strings.Join(d.commands, " "); got != want {
		t.Errorf("the drive got %q, want %q", got, want)
	}
	d.commands = nil
}

type rig struct {
	*sysfstest.Machine
	*Group
	t         *testing.T
	drives    map[string]*fakeDrive
	opened    *Peers
	raids     []device.MapperRAID
	raidsErr  error
	bytesRead int64
}

func onRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Machine: sysfstest.New(t), t: t}
		r.Drive("sda", "ATA")
		r.Drive("sdb", "ATA")
		r.Drive("sas", "SEAGATE")
		r.USBDrive("usb", "1058")
		test(t, r)
	})
}

// open makes the group of a disk, on new drives, and gives the first of them.
func (r *rig) open(disk string, options Options) *fakeDrive {
	r.drives, r.opened = map[string]*fakeDrive{}, new(Peers)
	r.Group = r.beside(disk, options)
	return r.drives[r.layout.Load().members[0].node.Name()]
}

// beside makes the group of another disk, on the same drives.
func (r *rig) beside(disk string, options Options) *Group {
	host := machine{
		root: r.Root,
		open: func(node sysfs.Node) (port, error) {
			r.drives[node.Name()] = cmp.Or(r.drives[node.Name()], &fakeDrive{state: hdparm.Spinning})
			return &fakePort{fakeDrive: r.drives[node.Name()]}, nil
		},
		raids: func(sysfs.Node) ([]device.MapperRAID, error) { return r.raids, r.raidsErr },
	}
	options.Peers = r.opened
	g, err := open(host, []sysfs.Node{r.Node(disk)}, func() int64 { return r.bytesRead }, options)
	r.must(err)
	return g
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) standby() error { return r.Standby(r.t.Context()) }

func (r *rig) refuses(why string) {
	r.t.Helper()
	if err := r.standby(); err == nil || !strings.Contains(err.Error(), why) {
		r.t.Fatalf("standby: %v, want %q", err, why)
	}
}

func TestEachKindOfDriveGetsItsOwnCommands(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Partition("sda", 1, 2048, 4096)
		r.USBDrive("jmicron", jmicron)
		r.USBDrive("lacie", "059f")
		r.USBDrive("rebadged", "059f")
		r.Write("sys/devices/pci0/usb1/rebadged/idProduct", "102a")
		r.Link("dev/disk/by-id/ata-one", "dev/sda")
		for _, c := range []struct {
			disk    string
			options Options
			want    string
		}{
			{"sda1", Options{}, "ask16 smart16 standby16 ask16 ask16 read"},
			{"sda1", Options{Method: None, Methods: map[string]Method{"/dev/disk/by-id/ata-one": ATA12}}, "ask12 smart12 standby12 ask12 ask12 read"},
			{"sas", Options{}, "ask smart standby ask ask start read"},
			{"sas", Options{Method: SCSIStop}, "ask smart stop ask ask start read"},
			{"usb", Options{}, "smart16 standby16 read"},
			{"usb", Options{Poll: true}, "ask16 smart16 standby16 ask16 ask16 read"},
			{"jmicron", Options{}, "standby16 read"},
			{"rebadged", Options{}, "standby16 read"},
			{"lacie", Options{}, "smart16 standby16 read"},
		} {
			d := r.open(c.disk, c.options)
			r.must(r.standby())
			if r.Woken() {
				t.Errorf("%s counts as woken", c.disk)
			}
			r.must(r.Wake())
			d.expect(t, c.want)
		}
	})
}

func TestUSBFallsBackThroughTheMethodsButNeverToAPlainStop(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("usb", Options{})
		d.rejects = []hdparm.Protocol{hdparm.ATA16}
		r.must(errors.Join(r.standby(), r.Wake(), r.standby()))
		d.expect(t, "smart16 smart12 standby16 standby12 read smart12 standby12")

		d = r.open("usb", Options{})
		d.rejects = []hdparm.Protocol{hdparm.ATA16, hdparm.ATA12, hdparm.SCSI}
		r.refuses("unsupported")
		d.expect(t, "smart16 smart12 smart standby16 standby12 standby")
		if why := r.CannotStop(); !strings.Contains(why, "scsi-stop may work") {
			t.Errorf("reason: %q", why)
		}
		r.must(errors.Join(r.Configure(Options{Method: SCSIStop}), r.standby()))
	})
}

func TestDiskThatCannotBeStoppedSaysWhy(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("vda", nil)
		r.Drive("qemu", "QEMU")
		r.Drive("ssd", "ATA", "queue/rotational=0")
		r.Device("md0", []string{"sda", "vda"})
		r.Device("md1", []string{"sas", "ssd"})
		for disk, want := range map[string]string{"vda": "not a SATA", "qemu": "virtual", "ssd": "an SSD", "md0": "/dev/vda can't", "md1": ""} {
			r.open(disk, Options{})
			if why := r.CannotStop(); !strings.Contains(why, want) || (why == "") != (want == "") {
				t.Errorf("%s: %q", disk, why)
			}
		}
		r.open("md1", Options{Method: SCSIStop})
		r.refuses("allow_restart")
		file, err := open(machine{}, nil, nil, Options{})
		r.must(err)
		if why := file.CannotStop(); !strings.Contains(why, "file") {
			t.Errorf("file: %q", why)
		}
	})
}

func TestNoStandbyForAnyMemberUntilASelfTestEnds(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb"})
		other := r.open("md0", Options{})
		r.drives["sdb"].testing = true
		for range 2 * maxFailures {
			r.refuses("/dev/sdb is running a self-test")
			other.expect(t, "ask16 smart16")
		}
		r.drives["sdb"].testing = false
		r.must(r.standby())
	})
}

func TestSelfTestThatIsReportedForEverIsWaitedForOnce(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sda", Options{})
		for range 2 {
			d.testing = true
			r.refuses("self-test")
			time.Sleep(longestSelfTest - 1)
			r.refuses("self-test")
			time.Sleep(time.Nanosecond)
			r.must(errors.Join(r.standby(), r.Wake(), r.standby(), r.Wake()))
			d.testing = false
			r.must(errors.Join(r.standby(), r.Wake()))
		}
	})
}

func TestDriveThatStoppedByItselfIsNotWokenToAskAboutSelfTests(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sda", Options{})
		d.state = hdparm.Standby
		r.must(r.standby())
		d.expect(t, "ask16 standby16 ask16")
	})
}

func TestRuntimeSuspendedDriveIsSentNothing(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sas", Options{})
		r.must(r.standby())
		d.commands = nil
		r.Set("sas", "device/power/runtime_status=suspended")
		r.must(r.standby())
		if r.Woken() || r.Revive() {
			t.Error("it counts as woken")
		}
		d.expect(t, "")
		r.must(r.Wake())
		d.expect(t, "read")
	})
}

func TestStatusQueriesSendTheDriveNothing(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sda", Options{})
		spindown.NewController(r.Group, spindown.NewPolicy(spindown.Settings{}, time.Now()), spindown.Options{}).Status()
		r.Activity()
		if got := fmt.Sprint(r.Drives()); got != "[{/dev/sda ata16 false false}]" {
			t.Error(got)
		}
		d.expect(t, "")
	})
}

func TestPollingIsTrustedOnlyFromADriveThatSaidStandby(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		for _, stoppedByUs := range []bool{true, false} {
			for _, says := range []hdparm.PowerState{hdparm.Unknown, hdparm.Spinning} {
				d := r.open("sda", Options{})
				d.alwaysSays, d.state = says, hdparm.Standby
				if stoppedByUs {
					r.must(r.standby())
				}
				if r.Woken() {
					t.Error("woken while asleep")
				}
				d.state = hdparm.Spinning
				if honest := says == hdparm.Unknown; r.Woken() != honest {
					t.Errorf("honest drive: %v, but woken: %v", honest, !honest)
				}
			}
		}
	})
}

func TestStopIsNotRepeatedOnADriveBelievedAsleep(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("usb", Options{})
		r.must(errors.Join(r.standby(), r.standby()))
		d.expect(t, "smart16 standby16")
		r.SetCounters("usb", sysfs.Counters{SectorsRead: 8})
		r.must(r.standby())
		d.expect(t, "smart16 standby16")
	})
}

func TestStandbyThatReportsAnErrorAndWorksCounts(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sda", Options{})
		d.standbyErr, d.stopsOnErr = unix.EIO, true
		r.must(r.standby())
	})
}

func TestDriveThatSomeoneElseStoppedIsStartedAfterAnError(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sas", Options{Method: None})
		if r.Revive() {
			t.Error("a spinning drive was revived")
		}
		d.state = hdparm.Stopped
		var requests sync.WaitGroup
		for range 4 {
			requests.Go(func() {
				if !r.Revive() {
					t.Error("no retry")
				}
			})
		}
		requests.Wait()
		d.expect(t, "ask ask start")
	})
}

func TestMembersWakeInParallelThroughASlowSpinUpAndATransientError(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb", "sas"})
		r.Device("dm-0", []string{"md0"})
		r.open("dm-0", Options{})
		r.must(r.standby())
		r.drives["sda"].failReads = 1
		start := time.Now()
		if r.must(r.Wake()); time.Since(start) != spinUp {
			t.Errorf("took %v", time.Since(start))
		}
		for name, d := range r.drives {
			if d.state != hdparm.Spinning {
				t.Errorf("%s is %v", name, d.state)
			}
		}
	})
}

func TestFailedMemberLeavesTheOthersUpAndIsGivenUpOn(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb"})
		other := r.open("md0", Options{})
		r.drives["sdb"].standbyErr = unix.EIO
		for range maxFailures {
			if r.CannotStop() != "" {
				t.Fatal("gave up early")
			}
			if r.refuses("/dev/sdb"); other.state != hdparm.Spinning {
				t.Fatal("the other member was left stopped")
			}
		}
		if r.CannotStop() == "" {
			t.Error("the other member would be cycled for ever")
		}
	})
}

func TestDriveThatUsedToStopIsTriedAgainTheNextDay(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("sda", Options{})
		r.must(errors.Join(r.standby(), r.Wake()))
		d.standbyErr = errors.ErrUnsupported
		for range maxFailures {
			r.refuses("/dev/sda: unsupported")
		}
		d.standbyErr = nil
		r.refuses("can't be stopped")
		time.Sleep(secondChance + 1)
		r.must(r.standby())
	})
}

func TestReplacedMemberIsFollowed(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb"})
		kept := r.open("md0", Options{})
		r.must(os.Remove(r.Node("md0").Dir() + "/slaves/sdb"))
		r.Link("sys/class/block/md0/slaves/sas", "sys/class/block/sas")
		r.must(r.standby())
		kept.expect(t, "ask16 smart16 standby16 ask16")
		r.drives["sdb"].expect(t, "")
		r.drives["sas"].expect(t, "ask smart standby ask")
	})
}

func TestArrayIsStoppedOnlyAfterItsOwnLastWrite(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb"}, "md/sync_action=check", "md/safe_mode_delay=0.204", "md/bitmap/location=+8", "md/bitmap/time_base=5")
		d := r.open("md0", Options{})
		r.refuses("busy with a check")
		r.Set("md0", "md/sync_action=idle")

		needed, cancel := context.WithTimeout(t.Context(), time.Second/2)
		defer cancel()
		start := time.Now()
		if r.Standby(needed) == nil || time.Since(start) != time.Second/2 {
			t.Error("a request had to wait for the array to settle")
		}
		d.expect(t, "")

		time.AfterFunc(12*time.Second, func() { r.SetCounters("sda", sysfs.Counters{SectorsWritten: 8}) })
		if r.must(r.standby()); time.Since(start) < 27*time.Second {
			t.Errorf("stopped after %v", time.Since(start))
		}
	})
}

func TestOnlyOtherUsersIOIsForeign(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Partition("sda", 1, 2048, 4096)
		r.Partition("sda", 2, 8192, 4096)
		r.Device("ours", []string{"sda1"})
		r.Device("theirs", []string{"sda1"})
		r.open("ours", Options{})
		reads := map[string]uint64{}
		step := func(what string, foreign bool, devices ...string) {
			before := r.Activity()
			for _, name := range devices {
				reads[name] += 8
				r.SetCounters(name, sysfs.Counters{SectorsRead: reads[name]})
			}
			if after := r.Activity(); after.All == before.All || (after.Foreign != before.Foreign) != foreign {
				t.Errorf("%s: %+v, then %+v", what, before, after)
			}
		}
		r.bytesRead += 4096
		step("our read", false, "ours", "sda1", "sda")
		step("metadata", false, "sda1", "sda")
		step("sibling partition", true, "sda2", "sda")
		step("whole drive", true, "sda")
		step("sibling volume", true, "theirs", "sda1", "sda")
		step("reader of our disk", true, "ours", "sda1", "sda")
	})
}

func TestAnotherReaderOfAWholeDriveIsForeign(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.open("sda", Options{})
		before := r.Activity()
		r.bytesRead += 4096
		r.SetCounters("sda", sysfs.Counters{SectorsRead: 8})
		if after := r.Activity(); after.Foreign != before.Foreign {
			t.Errorf("our read: %+v, then %+v", before, after)
		}
		r.SetCounters("sda", sysfs.Counters{SectorsRead: 16})
		if after := r.Activity(); after.Foreign == before.Foreign {
			t.Errorf("their read: %+v, then %+v", before, after)
		}
	})
}

func TestResumeFromSuspendCountsAsAWakeAndTheDriveIsStoppedAgain(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		d := r.open("usb", Options{})
		start, before := time.Now(), r.layout.Load().meter.suspended
		r.layout.Load().meter.timeSuspended = func() time.Duration {
			if time.Since(start) < 2*time.Minute {
				return before
			}
			return before + time.Hour
		}
		controller := spindown.NewController(r.Group, spindown.NewPolicy(spindown.Settings{Idle: time.Minute}, start), spindown.Options{})
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		controller.Run(ctx, func(context.Context) error { return nil })
		d.expect(t, "smart16 standby16 smart16 standby16")
		if status := controller.Status(); status.State != spindown.Standby || status.SpinUps[spindown.ReasonOutside] != 1 {
			t.Errorf("%+v", status)
		}
	})
}
