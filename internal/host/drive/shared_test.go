package drive

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/hdparm"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// overlapping builds two mirrors that have sdb in common.
func (r *rig) overlapping() {
	r.Drive("sdc", "ATA")
	r.Partition("sdb", 1, 2048, 4096)
	r.Partition("sdb", 2, 8192, 4096)
	r.Partition("sdb", 3, 16384, 4096)
	r.Device("md0", []string{"sda", "sdb1"})
	r.Device("md1", []string{"sdb2", "sdc"})
}

func (r *rig) standbyWith(other *Group) error {
	return r.StandbyWith(r.t.Context(), []spindown.Drive{other})
}

func TestSharedDriveGetsOneStopAndOnlyWithAllTheOthers(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.overlapping()
		r.open("md0", Options{})
		other := r.beside("md1", Options{Method: ATA12})
		if sdb := r.Node("sdb").Dir(); !slices.Contains(r.Parts(), sdb) || !slices.Contains(other.Parts(), sdb) {
			t.Errorf("parts: %v and %v", r.Parts(), other.Parts())
		}
		r.drives["sdc"].testing = true
		if err := r.standbyWith(other); err == nil {
			t.Error("stopped under a self-test")
		}
		r.drives["sda"].expect(t, "ask16 smart16")
		r.drives["sdb"].expect(t, "ask12 smart12")
		r.drives["sdc"].testing = false
		r.must(r.standbyWith(other))
		r.drives["sdb"].expect(t, "ask12 smart12 standby12 ask12")

		r.drives["sdc"].commands = nil
		r.must(errors.Join(r.Wake(), r.standbyWith(other)))
		r.drives["sdb"].expect(t, "read ask12 smart12 standby12 ask12")
		r.drives["sdc"].expect(t, "ask12")
	})
}

func TestDriveThatAnEarlierProcessStoppedIsLeftAloneWhenItsNeighbourStops(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Partition("sda", 1, 2048, 4096)
		r.Partition("sda", 2, 8192, 4096)
		r.Device("md0", []string{"sda2", "usb"})
		shared := r.open("sda1", Options{Asleep: true})
		other := r.beside("md0", Options{Asleep: true})
		shared.state, r.drives["usb"].state = hdparm.Standby, hdparm.Standby
		r.must(errors.Join(r.Wake(), r.standbyWith(other)))
		shared.expect(t, "read ask16 smart16 standby16 ask16")
		r.drives["usb"].expect(t, "")
	})
}

func TestStopWaitsForTheBitmapOfANeighbour(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.overlapping()
		r.Set("md1", "md/sync_action=idle", "md/bitmap/location=+8", "md/bitmap/time_base=5")
		r.open("md0", Options{})
		other, start := r.beside("md1", Options{}), time.Now()
		time.AfterFunc(12*time.Second, func() { r.SetCounters("sdc", sysfs.Counters{SectorsWritten: 8}) })
		if r.must(r.standbyWith(other)); time.Since(start) < 27*time.Second {
			t.Errorf("stopped after %v", time.Since(start))
		}
	})
}

func TestANeighboursIOIsForeignOnlyOnceItHasGone(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.overlapping()
		r.Device("ours", []string{"md0"})
		r.Device("next", []string{"md0"})
		r.Device("theirs", []string{"md0"})
		r.open("ours", Options{})
		volume, array := r.beside("next", Options{}), r.beside("md1", Options{})
		reads := map[string]uint64{}
		read := func(devices string) {
			for name := range strings.FieldsSeq(devices) {
				reads[name] += 8
				r.SetCounters(name, sysfs.Counters{SectorsRead: reads[name]})
			}
		}
		step := func(what string, foreign bool, do func()) {
			before := r.Activity()
			do()
			if after := r.Activity(); after.All == before.All || (after.Foreign != before.Foreign) != foreign {
				t.Errorf("%s: %+v, then %+v", what, before, after)
			}
		}
		step("our other logical volume", false, func() { read("next md0 sdb1 sdb") })
		step("our other array", false, func() { read("md1 sdb2 sdb") })
		step("its wake", false, func() { array.layout.Load().memberAt(r.Node("sdb")).port.(*fakePort).bytesRead += 4096; read("sdb") })
		step("its probe", false, func() { array.AsOurs(func() { read("sdb") }) })
		step("a third logical volume", true, func() { read("theirs md0 sdb1 sdb") })
		step("a third partition", true, func() { read("sdb3 sdb") })
		r.must(errors.Join(volume.Close(), array.Close()))
		step("the logical volume, detached", true, func() { read("next md0 sdb1 sdb") })
		step("the array, detached", true, func() { read("md1 sdb2 sdb") })
	})
}

func TestAnSSDJoinsNoDisks(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Drive("ssd", "ATA", "queue/rotational=0")
		r.Device("md0", []string{"sda", "ssd"})
		if r.open("md0", Options{}); len(r.Parts()) != 1 {
			t.Error(r.Parts())
		}
	})
}
