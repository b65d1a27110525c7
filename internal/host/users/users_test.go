package users

import (
	"context"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestPoolsAreFoundAtAnyHeight(t *testing.T) {
	m := sysfstest.New(t)
	on, group := strings.Fields, strings.Repeat("G", 32)
	const array = "00112233-4455-6677-8899-aabbccddeeff"
	for _, name := range on("a b c d e f g") {
		m.Device(name, nil)
	}
	m.Partition("a", 1, 2048, 2048)
	m.Device("dm-0", on("a1"), "dm/uuid=CRYPT-LUKS2-1")
	m.Device("md0", on("dm-0 b"), "md/uuid="+array, "md/metadata_version=1.2")
	m.Device("dm-1", on("md0"), "dm/uuid=LVM-"+group+"first")
	m.Device("dm-2", on("c d"), "dm/uuid=LVM-"+group+"second-real")
	m.Device("dm-3", on("d e"), "dm/name=stripe")
	m.Device("loop0", nil, "loop/backing_file=/dev/e")
	m.Link("sys/fs/btrfs/1234/devices/loop0", "sys/class/block/loop0")
	m.Device("md1", on("f"), "md/uuid=00000000-0000-0000-0000-000000000000")
	m.Write("run/udev/data/b"+m.Node("f").Attr("dev"), "S:disk/by-id/f\nE:ID_FS_TYPE=zfs_member\nE:ID_FS_UUID_ENC=77")
	m.Write("run/udev/data/b"+m.Node("g").Attr("dev"), "E:ID_FS_TYPE=ext4\nE:ID_FS_UUID_ENC=88")
	for name, want := range map[string]string{
		"a": "lvm:" + group + " md:" + array, "b": "lvm:" + group + " md:" + array, "c": "lvm:" + group, "d": "dm:stripe lvm:" + group,
		"e": "btrfs:1234 dm:stripe", "f": "md:md1 zfs:77", "g": "",
	} {
		if got, err := poolsOn(m.Root, m.Node(name).Number()); err != nil || strings.Join(got, " ") != want {
			t.Errorf("%s: %q, %v; want %s", name, got, err, want)
		}
	}
	if _, err := poolsOn(m.Root, m.Node("a").Number()+100); err == nil {
		t.Error("a missing device is taken for an unused one")
	}
}

func TestWatchMountsEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	if err := WatchMounts(ctx, func() { go cancel() }); err != nil || ctx.Err() == nil {
		t.Errorf("ended with %v, its context with %v", err, ctx.Err())
	}
}

func FuzzUdevProperties(f *testing.F) {
	f.Add("S:a\nE:ID_FS_TYPE=btrfs\nE:\nE:A=b=c")
	f.Fuzz(func(t *testing.T, entry string) {
		for key, value := range udevProperties(entry) {
			if value != "" && !strings.Contains("\n"+entry+"\n", "\nE:"+key+"="+value+"\n") {
				t.Errorf("%q=%q is not in %q", key, value, entry)
			}
		}
	})
}
