package wear

import (
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"unsafe"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func expect(t *testing.T, what string, got Report, want string) {
	t.Helper()
	if text, _ := json.Marshal(got); string(text) != want {
		t.Errorf("%s: got %s, want %s", what, text, want)
	}
}

// The devices are empty files, so a question fails, but not with ErrNotAsked.
func TestOnlyFlashIsAsked(t *testing.T) {
	m := sysfstest.New(t)
	const solid = "queue/rotational=0"
	m.Device("nvme0n1", nil, solid)
	m.Drive("sda", "ATA", solid)
	m.Drive("sdb", "ATA", solid, "device/vpd_pgb1=\x00\xb1\x00\x3c\x00\x01")
	m.Drive("sdc", "ATA")
	m.Drive("sdd", "ATA", solid, "device/vpd_pgb1=\x00\xb1\x00\x3c\x1c\x20")
	m.USBDrive("sde", "174c", solid, "device/vendor=ATA")
	m.Drive("sdf", "SEAGATE", solid)
	m.Device("nvme1n1", nil, "queue/rotational=1")
	m.Device("vda", nil, solid)
	m.Device("dm-0", []string{"sda"}, solid)
	m.Partition("sda", 1, 2048, 2048)
	var asked []string
	for _, node := range m.All() {
		if _, err := Read(m.Root, node.DevPath()); !errors.Is(err, ErrNotAsked) {
			asked = append(asked, node.Name())
		}
	}
	if want := []string{"nvme0n1", "sda", "sdb"}; !slices.Equal(asked, want) {
		t.Errorf("asked %v, want %v", asked, want)
	}
}

func TestCommandHasTheKernelsLayout(t *testing.T) {
	var c nvmeCommand
	got := []uintptr{unsafe.Offsetof(c.namespace), unsafe.Offsetof(c.data), unsafe.Offsetof(c.dataLength), unsafe.Offsetof(c.dword10), unsafe.Sizeof(c)}
	if want := []uintptr{4, 24, 36, 40, 72}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestNVMeHealthLog(t *testing.T) {
	expect(t, "hot", parseNVMe(&[512]byte{0x02, 0x70, 0x01, 100, 10, 3}), `{"used_percent":3,"spare_percent":100,"spare_threshold_percent":10}`)
	expect(t, "virtual", parseNVMe(&[512]byte{0, 0x43, 0x01}), `{"used_percent":0}`)
	expect(t, "worn out", parseNVMe(&[512]byte{0x09, 0x43, 0x01, 0, 10, 255}),
		`{"used_percent":255,"spare_percent":0,"spare_threshold_percent":10,"warnings":["its spare blocks are running out","it has become read-only"]}`)
}

func smartSector(entries ...[]byte) []byte {
	sector := make([]byte, sectorSize)
	for i, entry := range entries {
		copy(sector[2+12*i:], entry)
	}
	return withChecksum(sector)
}

func withChecksum(sector []byte) []byte {
	sector[sectorSize-1] = 0
	for _, b := range sector[:sectorSize-1] {
		sector[sectorSize-1] -= b
	}
	return sector
}

func statisticsPage(page, flags byte) []byte {
	return append([]byte{1, 0, page, 0, 0, 0, 0, 0, 42, 0, 0, 0, 0, 0, 0, flags}, make([]byte, sectorSize-16)...)
}

func TestATAFigures(t *testing.T) {
	const samsung = "Samsung SSD 870"
	values := smartSector([]byte{9, 0x32, 0, 1}, []byte{177, 0x13, 0, 93}, []byte{179, 0x13, 0, 80})
	limits := smartSector([]byte{9, 5}, []byte{177, 0}, []byte{179, 10})
	expect(t, "attributes", parseATA(samsung, nil, values, limits), `{"used_percent":7,"spare_percent":80,"spare_threshold_percent":10}`)
	expect(t, "statistics first", parseATA(samsung, statisticsPage(7, 0xe0), values, nil), `{"used_percent":42,"spare_percent":80}`)
	expect(t, "another maker", parseATA("OCZ-VERTEX3", nil, values, limits), `{}`)
	expect(t, "a value that is not valid", parseATA("", statisticsPage(7, 0x80), nil, nil), `{}`)
	expect(t, "another page", parseATA("", statisticsPage(1, 0xc0), nil, nil), `{}`)
	expect(t, "at its limit", parseATA("", nil, values, smartSector([]byte{179, 80})), `{"warnings":["its SMART attribute 179 has reached the maker's limit"]}`)
	values[20]++
	expect(t, "garbled", parseATA(samsung, nil, values, limits), `{}`)
}

func FuzzParsers(f *testing.F) {
	f.Add("INTEL SSDSC2", statisticsPage(7, 0xc0), smartSector([]byte{232, 3, 0, 9}, []byte{233, 0, 0, 200}), smartSector([]byte{232, 10}))
	f.Fuzz(func(t *testing.T, model string, statistics, values, thresholds []byte) {
		padded := func(p []byte) []byte { return append(slices.Clone(p), make([]byte, sectorSize)...)[:sectorSize] }
		within := func(figure *int, most int) bool { return figure == nil || *figure >= 0 && *figure <= most }
		for _, r := range []Report{
			parseATA(model, statistics, values, thresholds),
			parseATA(model, padded(statistics), withChecksum(padded(values)), withChecksum(padded(thresholds))),
			parseNVMe((*[nvmeHealthSize]byte)(padded(values))),
		} {
			if !within(r.Used, 255) || !within(r.Spare, 100) || !within(r.SpareThreshold, 100) || r.Spare == nil && r.SpareThreshold != nil {
				expect(t, "out of range", r, "")
			}
		}
	})
}
