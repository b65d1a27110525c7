package device

import (
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestShapes(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", "queue/zoned=host-managed")
	m.Drive("sdb", "ATA", "queue/zoned=host-aware", "queue/minimum_io_size=4096", "queue/optimal_io_size=1048576")
	m.Partition("sdb", 1, 2048, 4096)
	m.Device("md0", []string{"sda", "sdb"}, "queue/zoned=none")
	m.Device("dm-0", []string{"sda"}, "dm/name=linear", "queue/zoned=host-managed")
	m.Device("dm-1", []string{"sda"}, "dm/name=zoned", "queue/zoned=none")
	m.Device("dm-2", []string{"md0"}, "dm/name=on-md", "queue/zoned=none")
	for name, want := range map[string]Shape{
		"sda": {HostManaged: true}, "md0": {HostManaged: true}, "dm-0": {HostManaged: true}, "dm-2": {HostManaged: true},
		"dm-1": {}, "sdb1": {MinimumIO: 4096, OptimalIO: 1 << 20},
	} {
		if got := factsOf(t, m, name).Shape; got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}
