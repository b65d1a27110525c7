package device

import (
	"bytes"
	"os"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestAHoleIsOnlyWhatIsCertainlyZeros(t *testing.T) {
	const part = 1 << 20
	path := t.TempDir() + "/image"
	must(t, os.WriteFile(path, bytes.Repeat([]byte{1}, 4*part), 0o600))
	f := mustOpen(t, path, Options{})
	if !f.DiscardZeroes() {
		t.Skip("this filesystem is not known to punch holes")
	}
	must(t, f.Discard(part-4096, part+4096))
	must(t, f.Discard(3*part, part))
	for span, want := range map[[2]int64]bool{
		{part, part}: true, {3 * part, part}: true, {0, 2 * part}: false, {part, part + 1}: false, {3 * part, part + 1}: false, {-1, 1}: false,
	} {
		if f.Hole(span[0], span[1]) != want {
			t.Errorf("%d: want %v", span, want)
		}
	}
	_, err := f.WriteAt(bytes.Repeat([]byte{1}, 4096), part+8192)
	must(t, err)
	must(t, os.Truncate(path, 3*part))
	if f.Hole(part, part) || f.Hole(3*part, part) {
		t.Error("new data, or what was cut off, is taken for a hole")
	}
}

func TestWhichDevicesAreScannedForPartitions(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", "ext_range=256")
	m.Partition("sda", 1, 2048, 2048)
	m.Device("dm-0", nil, "ext_range=1")
	m.Device("loop0", nil, "ext_range=256", "loop/partscan=0")
	m.Device("loop1", nil, "ext_range=256", "partscan=1")
	m.Device("ublkb0", nil, "ext_range=256", "partscan=0")
	for name, want := range map[string]bool{"sda": true, "loop1": true, "sda1": false, "dm-0": false, "loop0": false, "ublkb0": false} {
		if scansPartitions(m.Node(name)) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
	must(t, RereadPartitions(newFile(t, Options{}).Path()))
}
