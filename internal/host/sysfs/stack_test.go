package sysfs_test

import (
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestBeneathReachesTheDrives(t *testing.T) {
	m := sysfstest.New(t)
	for _, name := range []string{"sda", "sdb", "sdc", "sdd"} {
		m.Drive(name, "ATA")
	}
	m.Partition("sda", 1, 2048, 4096)
	m.Device("md0", []string{"sda1", "sdb"})
	m.Device("dm-0", []string{"md0"})
	m.Device("loop0", nil, "loop/backing_file=/srv/image")
	m.Link("sys/fs/btrfs/id/devices/sdc", "sys/class/block/sdc")
	m.Link("sys/fs/btrfs/id/devices/sdd", "sys/class/block/sdd")
	m.Mount("sdc", "/", "btrfs", "rw")
	m.Mount("dm-0", "/srv", "ext4", "rw")
	m.Mount("loop0", "/srv/inner", "ext4", "rw")
	m.Mount("overlay", "/box", "overlay", "lowerdir=/usr,upperdir=/srv/upper")
	m.Mount("tmpfs", "/run", "tmpfs", "rw")
	for path, want := range map[string]string{
		"/srv/state":   "dm-0 md0 sda1 sdb sda",
		"/srvx":        "sdc sdd",
		"/srv/inner/x": "loop0 dm-0 md0 sda1 sdb sda",
		"/box/x":       "dm-0 md0 sda1 sdb sda",
		"/run/x":       "",
	} {
		var names []string
		for _, node := range m.Beneath(path) {
			names = append(names, node.Name())
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s is on %q, want %q", path, got, want)
		}
	}
}
