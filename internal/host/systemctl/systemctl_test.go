package systemctl

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

func TestOnlyAMountUnderWayIsWaitedFor(t *testing.T) {
	const absent = "7 srv-a.mount start waiting\n8 dev-sdz.device start running\n9 ssdcached-mounts.service start running\n"
	for jobs, want := range map[string]bool{
		absent:                                  false,
		absent + "12 srv-b.mount start running": true,
		absent + "12 systemd-cryptsetup@b.service start running\n":  true,
		absent + "12 systemd-fsck@dev-ublkb0.service start running": true,
	} {
		if got := slices.ContainsFunc(runningIn(jobs), leadsToMount); got != want {
			t.Errorf("waiting is %v for\n%s", got, jobs)
		}
	}
}

func TestPlacesStayText(t *testing.T) {
	dir := t.TempDir()
	if err := Generate(sysfs.At(t.TempDir()), dir, "/srv/my \"100%\"\n/state/", "/dev/vda", ""); err != nil {
		t.Fatal(err)
	}
	got, _ := os.ReadFile(filepath.Join(dir, "ssdcached.service.d/places.conf"))
	if want := "[Unit]\n" + `RequiresMountsFor="/srv/my \"100%%\"\n/state"` + "\n"; string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestZFSGoesFirstIfItMountsAPlace(t *testing.T) {
	root := sysfs.At(t.TempDir())
	if err := os.MkdirAll(root.Path("etc/zfs/zfs-list.cache"), 0o700); err != nil {
		t.Fatal(err)
	}
	const list = "rpool/root\t/\ton\nrpool/srv\t/srv\toff\nrpool/lib\t/var/lib\ton\n"
	if err := os.WriteFile(root.Path("etc/zfs/zfs-list.cache/rpool"), []byte(list), 0o600); err != nil {
		t.Fatal(err)
	}
	for place, want := range map[string]bool{"/var/lib/ssdcached": true, "/srv/state": false, "/var/library": false} {
		dir := t.TempDir()
		if err := Generate(root, dir, place); err != nil {
			t.Fatal(err)
		}
		if target, _ := os.Readlink(filepath.Join(dir, zfsOrder)); (target == os.DevNull) != want {
			t.Errorf("for %s the order leads to %q", place, target)
		}
	}
}

func TestAUnitCountsOnlyUnderSystemdAndUnmasked(t *testing.T) {
	root := t.TempDir()
	for _, step := range []struct {
		path, text string
		has        bool
	}{
		{"usr/lib/systemd/system/a.service", "[Unit]", false},
		{"run/systemd/system/other", "", true},
		{"etc/systemd/system/a.service", "", false},
	} {
		path := filepath.Join(root, step.path)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(step.text), 0o600)); err != nil {
			t.Fatal(err)
		}
		if Has(root, "a.service") != step.has {
			t.Errorf("with %s, want %v", step.path, step.has)
		}
	}
}
