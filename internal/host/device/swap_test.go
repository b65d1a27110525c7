package device

import (
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestSwapIsFoundOnAVolumeAtAnyDepth(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA")
	m.Device("ublkb0", nil)
	m.Partition("ublkb0", 1, 2048, 4096)
	m.Device("nbd0", nil)
	m.Device("dm-0", []string{"nbd0"})
	m.Device("loop0", nil, "loop/backing_file=/srv/image")
	m.Mount("sda", "/", "ext4", "rw")
	m.Mount("dm-0", "/srv", "ext4", "rw")
	for path, want := range map[string]bool{
		"/dev/ublkb01": true, "/dev/dm-0": true, "/srv/swap": true, "/dev/loop0": true, "/swap": false, "/dev/sda": false,
	} {
		m.Write("proc/swaps", "Filename Type Size Used Priority\n"+path+" file 1024 0 -2\n")
		if got := SwapOnVolume(m.Root); got != want {
			t.Errorf("%s: got %v", path, got)
		}
	}
}
