package drive

import (
	"errors"
	"io/fs"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func TestFailedMembersAndSparesGetNoCommand(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("vda", nil)
		r.Device("md0", []string{"sda", "sdb", "sas", "vda"}, "md/dev-sdb/slot=none", "md/dev-vda/state=faulty")
		r.open("md0", Options{})
		r.must(r.standby())
		failing := r.drives["sas"]
		failing.expect(t, "ask smart standby ask")

		r.Set("md0", "md/dev-sas/state=faulty,write_error")
		r.must(r.Wake())
		r.Revive()
		r.must(r.standby())
		if r.drives["sdb"] != nil {
			t.Error("the spare was opened")
		}

		r.Set("md0", "md/dev-sdb/slot=1", "md/dev-sdb/state=spare", "md/sync_action=recover")
		r.refuses("busy with a recover")
		r.Set("md0", "md/dev-sdb/state=in_sync", "md/sync_action=idle")
		r.must(r.standby())
		r.drives["sdb"].expect(t, "ask16 smart16 standby16 ask16")
		failing.expect(t, "")
	})
}

func TestMemberThatFailsWhileTheArraySettlesGetsNoStop(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("md0", []string{"sda", "sdb"}, "md/sync_action=idle")
		r.open("md0", Options{})
		time.AfterFunc(time.Second/2, func() { r.Set("md0", "md/dev-sdb/state=faulty") })
		r.refuses("changed")
		r.must(r.standby())
		r.drives["sdb"].expect(t, "")
	})
}

func TestLVMRAIDIsAnArray(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		for name, drive := range map[string]string{"dm-0": "sda", "dm-1": "sda", "dm-2": "sdb", "dm-3": "sdb"} {
			r.Device(name, []string{drive})
		}
		r.Device("dm-4", []string{"dm-0", "dm-1", "dm-2", "dm-3"})
		r.raids = []device.MapperRAID{{Action: "check", BitmapPass: 5 * time.Second}}
		r.open("dm-4", Options{})
		r.refuses("busy with a check")
		r.raids[0].Action, r.raidsErr = "idle", fs.ErrPermission
		r.refuses("can't tell")
		r.raidsErr = nil

		start := time.Now()
		time.AfterFunc(12*time.Second, func() { r.SetCounters("sda", sysfs.Counters{SectorsWritten: 8}) })
		if r.must(r.standby()); time.Since(start) < 27*time.Second {
			t.Errorf("stopped after %v", time.Since(start))
		}

		r.drives["sdb"].commands = nil
		r.raids[0].Failed = []string{r.Node("dm-2").Attr("dev"), r.Node("dm-3").Attr("dev")}
		r.must(errors.Join(r.Wake(), r.standby()))
		r.drives["sdb"].expect(t, "")
	})
}

func TestMappedDeviceThatIsNoArrayIsAskedOnce(t *testing.T) {
	onRig(t, func(t *testing.T, r *rig) {
		r.Device("dm-0", []string{"sda", "sdb"})
		r.open("dm-0", Options{})
		r.raidsErr = errors.New("the pool was asked again")
		r.must(r.standby())
	})
}
