package device

import (
	"io/fs"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestEncryptionIsFoundAtAnyDepth(t *testing.T) {
	m := sysfstest.New(t)
	on := strings.Fields
	m.Drive("sda", "ATA")
	m.Device("ram0", nil)
	m.Device("zram0", nil, "backing_dev=/dev/sda")
	m.Device("luks", on("sda"), "dm/uuid=CRYPT-LUKS2-1-a")
	m.Device("integrity", on("sda"), "dm/uuid=CRYPT-INTEGRITY-1-a")
	m.Device("lv", on("luks"), "dm/uuid=LVM-1")
	m.Device("nameless", on("sda"), "dm/uuid=")
	m.Device("bare", on("sda"), "dm/uuid=", "targets=crypt crypt")
	m.Device("half", on("sda"), "dm/uuid=CRYPT-LUKS2-2-b", "targets=crypt linear")
	m.Device("md0", on("luks sda"))
	m.Partition("md0", 1, 2048, 2048)
	m.Device("md1", on("lv ram0"))
	m.Device("loop0", nil, "loop/backing_file=/vault/image")
	m.Device("loop1", nil, "loop/backing_file=/dev/md01")
	m.Mount("sda", "/", "ext4", "rw")
	m.Mount("lv", "/vault", "ext4", "rw")
	m.Mount("tmpfs", "/vault/tmp", "tmpfs", "rw")
	m.Mount("host:/", "/vault/nfs", "nfs4", "rw")
	m.Mount("overlay", "/layers", "overlay", "rw,upperdir=/vault/upper")
	m.Mount("/home/.private", "/home", "ecryptfs", "rw")
	search := func(name string) (Encryption, error) {
		s := encryptionSearch{survey: m.Survey(), targets: func(node sysfs.Node) ([]string, error) {
			if !node.Has("targets") {
				return nil, fs.ErrPermission
			}
			return strings.Fields(node.Attr("targets")), nil
		}}
		if node, ok := s.survey.ByName(name); ok {
			return s.ofDevice(node), s.survey.Err()
		}
		return s.ofFile(name), s.survey.Err()
	}
	for want, names := range map[Encryption]string{
		{}:          "sda zram0 integrity /file /vault/nfs/file /layers/file",
		encrypted:   "luks lv bare md1 loop0 /vault/new/file /home/file",
		{Any: true}: "half md0 md01 loop1",
		inMemory:    "ram0 /vault/tmp/file",
	} {
		for name := range strings.FieldsSeq(names) {
			if got, err := search(name); got != want || err != nil {
				t.Errorf("%s: %+v, %v; want %+v", name, got, err, want)
			}
		}
	}
	m.Mount("loop0", "/vault", "ext4", "rw")
	for _, name := range on("nameless loop0") {
		if got, err := search(name); err == nil {
			t.Errorf("%s is taken for %+v", name, got)
		}
	}
}

func TestAFileIsPlainWhereThereIsNoSys(t *testing.T) {
	m := sysfstest.New(t)
	m.Write("proc/self/mountinfo", "1 0 8:1 / / rw - ext4 /dev/sda1 rw")
	s := encryptionSearch{survey: m.Survey()}
	if got := s.ofFile("/cache"); got != (Encryption{}) || s.survey.Err() != nil {
		t.Errorf("%+v, %v", got, s.survey.Err())
	}
}

func FuzzTargets(f *testing.F) {
	f.Add([]byte(strings.Repeat(strings.Repeat("\x00", 20)+"\x28\x00\x00\x00crypt"+strings.Repeat("\x00", 11), 2)), uint32(2))
	f.Fuzz(func(t *testing.T, data []byte, count uint32) {
		var types []string
		if err := parseTargets(data, count, func(t Target) error { types = append(types, t.Type); return nil }); err == nil && (len(types) != int(count) || 40*len(types) > len(data)) {
			t.Errorf("%d targets of %d in %d bytes", len(types), count, len(data))
		}
	})
}
