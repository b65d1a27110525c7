package device

import (
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestIdentitiesKeepTheirSpelling(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", `device/wwid=t10.ATA     QEMU HARDDISK   HDD0001   \0\0`)
	m.Partition("sda", 1, 2048, 4096)
	m.Drive("sdb", "SEAGATE", "device/wwid=naa.0000000000000000", "device/vpd_pg80=\x00\x80\x00\x08  Z1X2C3")
	m.USBDrive("sdc", "1058")
	m.Device("nvme0n1", nil, "wwid=eui.002538b")
	m.Device("nvme0c0n1", nil, "wwid=eui.002538b", "hidden=1")
	m.Device("md0", nil, "md/uuid=6f1c-22")
	m.Device("md1", nil, "md/uuid=00000000-0000")
	m.Device("dm-0", nil, "dm/uuid=LVM-abc")
	m.Device("vda", nil, "serial=")
	m.Partition("vda", 1, 2048, 4096)
	for name, want := range map[string]string{
		"sda": "wwid:t10.ATA_QEMU_HARDDISK_HDD0001", "sda1": "wwid:t10.ATA_QEMU_HARDDISK_HDD0001@1048576",
		"sdb": "serial:Z1X2C3", "sdc": "usb:1058:0001:BRIDGE-sdc:0", "nvme0n1": "wwid:eui.002538b",
		"md0": "md:6f1c-22", "dm-0": "dm:LVM-abc", "md1": "", "vda": "", "vda1": "",
	} {
		if got := nodeIdentity(m.Node(name)); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
}

func TestDeviceStampFollowsWritesWithinOneLifeOfTheDevice(t *testing.T) {
	m := sysfstest.New(t)
	m.Write(bootID, "first")
	m.Drive("sda", "ATA", "diskseq=1", "queue/iostats=1")
	step := func(what string, newScope, newValue bool, change func()) {
		scope, value := nodeStamp(m.Root, m.Node("sda"))
		change()
		if s, v := nodeStamp(m.Root, m.Node("sda")); (s != scope) != newScope || (v != value) != newValue {
			t.Errorf("%s: %q %q, was %q %q", what, s, v, scope, value)
		}
	}
	step("read and flush", false, false, func() { m.SetCounters("sda", sysfs.Counters{SectorsRead: 8, Flushes: 1}) })
	step("write", false, true, func() { m.SetCounters("sda", sysfs.Counters{SectorsWritten: 8}) })
	step("discard", false, true, func() { m.SetCounters("sda", sysfs.Counters{SectorsWritten: 8, SectorsDiscarded: 8}) })
	step("replug", true, false, func() { m.Set("sda", "diskseq=2") })
	step("reboot", true, false, func() { m.Write(bootID, "second") })
	m.Set("sda", "queue/iostats=0")
	if scope, value := nodeStamp(m.Root, m.Node("sda")); scope+value != "" {
		t.Errorf("%q %q without statistics", scope, value)
	}
}

func stackedMachine(t *testing.T) *sysfstest.Machine {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA")
	m.Partition("sda", 1, 2048, 4096)
	m.Partition("sda", 2, 6144, 4096)
	m.Device("dm-0", []string{"sda2"}, "dm/name=vg-films")
	m.Device("dm-1", []string{"sda2"}, "dm/name=vg-music")
	m.Mount("sda1", "/", "ext4", "rw")
	return m
}

func TestWhatOverlaps(t *testing.T) {
	m := stackedMachine(t)
	image := t.TempDir() + "/image"
	must(t, os.WriteFile(image, nil, 0o600))
	must(t, os.Link(image, image+"-link"))
	m.Device("loop0", nil, "loop/backing_file="+image, "size=8")
	m.Device("loop1", nil, "loop/backing_file="+image, "size=8", "loop/offset=4096")
	survey := m.Survey()
	extents := func(name string) []extent {
		if node, ok := survey.ByName(name); ok {
			return nodeExtents(survey, node, extent{end: math.MaxInt64, exact: true})
		}
		found := extentsOf(survey, strings.Replace(name, "image", image, 1))
		must(t, survey.Err())
		return found
	}
	for pair, want := range map[string]bool{
		"sda sda": true, "sda sda1": true, "sda dm-0": true, "sda2 dm-0": true, "image image-link": true, "image-new image-new": true,
		"image loop1": true, "sda1 image": true, "sda loop0": true, "sda image-new": true,
		"sda1 sda2": false, "dm-0 dm-1": false, "sda1 dm-0": false, "loop0 loop1": false, "image image-new": false, "sda2 image": false,
	} {
		a, b, _ := strings.Cut(pair, " ")
		if intersect(extents(a), extents(b)) != want || intersect(extents(b), extents(a)) != want {
			t.Errorf("%s: want %v", pair, want)
		}
	}
}

func TestBusyDiskNamesEachUseOfItsPartitions(t *testing.T) {
	m := stackedMachine(t)
	m.Partition("sda", 3, 10240, 4096)
	m.Write("proc/swaps", "Filename Type Size Used Priority\n/dev/sda3 partition 1 0 -2")
	survey := m.Survey()
	usesOf := func(name string) []string {
		node, _ := survey.ByName(name)
		return kernelUses(survey, node)
	}
	uses := strings.Join(usesOf("sda"), "\n")
	for _, want := range []string{"/dev/sda1 is mounted on / ", "/dev/sda2 is part of /dev/mapper/vg-music", "/dev/sda3 is swap"} {
		if !strings.Contains(uses, want) {
			t.Errorf("no %q in:\n%s", want, uses)
		}
	}
	if uses := usesOf("sda1"); len(uses) != 1 || slices.ContainsFunc(uses, func(u string) bool { return strings.Contains(u, "sda2") }) {
		t.Errorf("siblings are blamed: %q", uses)
	}
}
