package device

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func factsOf(t *testing.T, m *sysfstest.Machine, name string) Facts {
	t.Helper()
	facts, err := lookAtDevice(m.Root, "/dev/"+name, m.Node(name).Number())
	must(t, err)
	return facts
}

func TestHowFarANameIsTrusted(t *testing.T) {
	m := sysfstest.New(t)
	m.Drive("sda", "ATA", "device/wwid=naa.5000c500a1b2c3d4")
	m.USBDrive("sdb", "1058")
	m.USBDrive("sdc", "152d", "device/wwid=naa.5000000000000001")
	m.USBDrive("sdd", "152d", "device/wwid=naa.3042987654aa")
	m.USBDrive("sde", "152d", "device/wwid=naa.3042987654aa")
	m.Partition("sde", 1, 2048, 4096)
	m.Drive("sdf", "SEAGATE", "device/wwid=naa.5000c500ffee")
	m.Drive("sdg", "SEAGATE", "device/wwid=naa.5000c500ffee")
	m.Device("dm-0", []string{"sdf", "sdg"}, "dm/uuid=mpath-35000c500ffee")
	m.Device("dm-1", nil, "dm/name=slow")
	m.Device("nvme0n1", nil, "wwid=eui.002538b")
	m.Device("nvme0c0n1", nil, "wwid=eui.002538b", "hidden=1")
	m.Device("vda", nil)
	for name, want := range map[string]Trust{
		"sda": OwnName, "sdb": BridgeName, "sdc": NoName, "sdd": NoName, "sde1": NoName, "sdf": OwnName,
		"dm-0": OwnName, "dm-1": OwnName, "nvme0n1": OwnName, "vda": NoName,
	} {
		if facts := factsOf(t, m, name); facts.Trust != want || (facts.Name == "") != (name == "vda") {
			t.Errorf("%s: %+v, want trust %d", name, facts, want)
		}
	}
	if name := factsOf(t, m, "dm-1").Name; name != "dm-name:slow" {
		t.Errorf("dm-1 is %q", name)
	}
}

func TestPlaceholders(t *testing.T) {
	for name, want := range map[string]bool{
		"usb:152d:0567:152D00539000:2": true, "serial:0123456789abcdef": true, "usb:174c:55aa:12345678D9DA:0": true,
		"wwid:t10.JMicron_Generic_DD564198838B8": true, "serial:000000000001": true, "serial:FFFFFFFF": true,
		"wwid:naa.3001234567891234": true, "wwid:eui.0100000000000000": true,
		"serial:WD-WCC4E1234567": false, "wwid:naa.50014ee2b1234567": false, "serial:1": false,
		"wwid:t10.ATA_QEMU_HARDDISK_HDD0001": false, "dm-name:123456": false, "wwid:naa.": false,
	} {
		if isPlaceholder(name) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestAllListsOnlyWhatCouldBeADiskOrACache(t *testing.T) {
	m := stackedMachine(t)
	m.Device("nvme0c0n1", nil, "hidden=1")
	m.Device("loop0", nil, "size=0")
	m.Device("zram0", nil)
	m.Device("nbd0", nil)
	m.Device("ublkb0", nil)
	m.Partition("ublkb0", 1, 2048, 4096)
	m.Device("dm-2", []string{"ublkb01"})
	m.Mount("dm-2", "/srv", "ext4", "rw")
	m.Device("loop1", nil, "loop/backing_file=/srv/image")
	m.Device("loop2", nil, "loop/backing_file=/dev/nbd0")
	list, err := all(m.Root)
	must(t, err)
	var paths []string
	for _, facts := range list {
		paths = append(paths, facts.Path)
	}
	if !slices.Equal(paths, []string{"/dev/dm-0", "/dev/dm-1", "/dev/sda", "/dev/sda1"}) {
		t.Errorf("got %q", paths)
	}
}

func TestUnreadableSysfsIsNoAnswer(t *testing.T) {
	m := stackedMachine(t)
	number := m.Node("sda").Number()
	if _, err := lookAtDevice(m.Root, "/dev/sdz", number+100); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a node without a device: %v", err)
	}
	refuses := func(what string) {
		_, lookErr := lookAtDevice(m.Root, "/dev/sda", number)
		_, allErr := all(m.Root)
		for _, err := range []error{lookErr, allErr} {
			if err == nil || errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s: %v", what, err)
			}
		}
	}
	m.Set("sda", "device/wwid/unreadable=")
	refuses("an attribute that can't be read")
	must(t, os.RemoveAll(m.Path("sys")))
	refuses("no /sys")
	if _, err := overlap(m.Root, t.TempDir(), t.TempDir()); err == nil {
		t.Error("overlap passed without /sys")
	}
}

func TestFactsOfAFile(t *testing.T) {
	path := t.TempDir() + "/disk"
	if _, err := Look(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("absent: %v", err)
	}
	look := func(path string) Facts {
		facts, err := Look(path)
		must(t, err)
		return facts
	}
	must(t, os.WriteFile(path, make([]byte, 700), 0o600))
	must(t, os.WriteFile(path+"-copy", make([]byte, 700), 0o600))
	must(t, os.Link(path, path+"-link"))
	first := look(path)
	if !first.File || first.Size != 700 || first.Key != look(path+"-link").Key || first.Key == look(path+"-copy").Key ||
		first.Name != mustOpen(t, path, Options{}).Identity() || first != look(path) {
		t.Errorf("got %+v", first)
	}
	must(t, os.Truncate(path, 512))
	if look(path).Instance == first.Instance {
		t.Error("the instance outlived a change of size")
	}
}

func TestSteadyNames(t *testing.T) {
	for want, paths := range map[bool][]string{
		false: {"/dev/sdb1", "/dev//vda", "/dev/nvme0n1p2", "/dev/loop3", "/dev/md127", "/dev/dm-2", "/dev/mmcblk0p1", "/dev/block/8:0"},
		true:  {"/srv/sda", "/dev/shm/sda", "/dev/disk/by-id/ata-X", "/dev/mapper/vg-a", "/dev/md/media", "/dev/vg/films", "/dev/sdata/films"},
	} {
		for _, path := range paths {
			if Steady(path) != want {
				t.Errorf("%s: want %v", path, want)
			}
		}
	}
}
