//go:build guest

package drives

import (
	"context"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/contents"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/users"
)

func TestEncryptionIsSeenWithoutAUUID(t *testing.T) {
	crypt := "crypt aes-xts-plain64 " + strings.Repeat("01", 16) + strings.Repeat("02", 16) + " 0"
	with(t, `modprobe -a dm-crypt ext4 loop
		dmsetup --noudevsync create vault --table '0 32768 `+crypt+` /dev/sda 0'
		{ for n in $(seq 0 499); do echo $((n * 8)) 8 linear /dev/sdb 0; done; echo 4000 8 `+crypt+` /dev/sdb 8; } | dmsetup --noudevsync create half
		dmsetup --noudevsync create plain --table '0 8 linear /dev/sdc 0'
		dmsetup mknodes`, "dmsetup --noudevsync remove vault half plain; dmsetup mknodes")
	with(t, "mkfs.ext4 -qF /dev/mapper/vault; mount /dev/mapper/vault /mnt; truncate -s 1M /mnt/image; losetup /dev/loop0 /mnt/image",
		"losetup -d /dev/loop0; umount /mnt")
	for want, paths := range map[device.Encryption]string{
		{}:                     "/dev/sda /dev/mapper/plain /root/new script",
		{Any: true, All: true}: "/dev/mapper/vault /mnt/new/file /dev/loop0",
		{Any: true}:            "/dev/mapper/half",
		{All: true}:            "/run/new",
	} {
		for path := range strings.FieldsSeq(paths) {
			if got, err := device.Encrypted(path); got != want || err != nil {
				t.Errorf("%s: %+v, %v; want %+v", path, got, err, want)
			}
		}
	}
	must(t, device.RereadPartitions("/dev/mapper/plain"))
	must(t, device.RereadPartitions("/dev/loop0"))
}

func TestPartitionsAreRereadOnceTheirUserLeaves(t *testing.T) {
	partition(t, "/dev/sda")
	sh(t, "echo start=4096 | sfdisk -q --no-reread --no-tell-kernel /dev/sda")
	must(t, device.RereadPartitions("/dev/sda1"))
	user, err := os.Open("/dev/sda2")
	must(t, err)
	time.AfterFunc(300*time.Millisecond, func() { user.Close() })
	must(t, device.RereadPartitions("/dev/sda"))
	if starts := sh(t, "cat /sys/block/sda/sda*/start"); starts != "4096" {
		t.Errorf("partitions start at %q", starts)
	}
}

func used(t *testing.T, path string, wantMounted, wantClaimed bool) {
	t.Helper()
	mounted, err := device.Held(path)
	must(t, err)
	claimed, err := device.Claimed(path)
	must(t, err)
	if mounted != wantMounted || claimed != wantClaimed {
		t.Errorf("%s: mounted %v, claimed %v", path, mounted, claimed)
	}
}

func TestPoolsHaveOneNameOnEveryMember(t *testing.T) {
	partition(t, "/dev/sda")
	const lvm = " --config 'activation{udev_sync=0 udev_rules=0 monitoring=0}' "
	sh(t, "modprobe -a btrfs raid1 dm-mod")
	array := func(metadata string) [3]string {
		return [3]string{"md:", "mdadm -C /dev/md0 -R -q --assume-clean -l1 -n2 -e " + metadata + " /dev/sda1 /dev/sdb", "mdadm -S /dev/md0"}
	}
	for name, steps := range map[string][3]string{
		"md 1.2": array("1.2"), "md 0.90": array("0.90"),
		"btrfs": {"btrfs:", "mkfs.btrfs -qfK --mixed -d single -m single /dev/sda1 /dev/sdb; mount /dev/sdb /mnt", "umount /mnt"},
		"lvm":   {"lvm:", "vgcreate pool /dev/sda1 /dev/sdb; lvcreate" + lvm + "-Zn -i2 -L8M pool", "vgchange" + lvm + "-an pool"},
	} {
		t.Run(name, func(t *testing.T) {
			with(t, steps[1], steps[2]+"; wipefs -a /dev/sda1 /dev/sdb")
			want, err := users.Pools("/dev/sdb")
			if err != nil || len(want) != 1 || !strings.HasPrefix(want[0], steps[0]) {
				t.Fatalf("%q, %v", want, err)
			}
			for _, path := range []string{"/dev/sda", "/dev/sdb"} {
				used(t, path, true, true)
				if got, err := users.Pools(path); err != nil || !slices.Equal(got, want) {
					t.Errorf("on %s is %q, %v; want %q", path, got, err, want)
				}
				if held, err := contents.Read(t.Context(), path); err != nil || name != "lvm" && !slices.Equal(held.Pools, want) {
					t.Errorf("%s holds %q, %v; want %q", path, held.Pools, err, want)
				}
			}
		})
	}
}

func TestUsersAreFollowedWithoutIO(t *testing.T) {
	partition(t, "/dev/sda")
	sh(t, "modprobe ext4; mkfs.ext4 -qF /dev/sda1; mkswap /dev/sda2")
	ctx, cancel := context.WithCancel(t.Context())
	changes, ended := make(chan struct{}, 100), make(chan error)
	go func() { ended <- users.WatchMounts(ctx, func() { changes <- struct{}{} }) }()
	<-changes
	step := func(script string, mounted, claimed bool) {
		t.Helper()
		sh(t, script)
		eventually(t, "news of "+script, func() bool { return len(changes) > 0 })
		used(t, "/dev/sda", mounted, claimed)
		for len(changes) > 0 {
			<-changes
		}
	}
	step("swapon /dev/sda2", true, true)
	step("swapoff /dev/sda2", false, false)
	step("mount /dev/sda1 /mnt", true, true)
	user, err := os.Open("/mnt")
	must(t, err)
	step("umount -l /mnt", false, true)
	must(t, user.Close())

	before := sh(t, "cat /sys/block/sda/stat")
	used(t, "/dev/sda", false, false)
	_, err = users.Pools("/dev/sda")
	must(t, err)
	if after := sh(t, "cat /sys/block/sda/stat"); after != before || len(changes) > 0 {
		t.Errorf("the counters went from %s to %s, with %d changes", before, after, len(changes))
	}
	cancel()
	must(t, <-ended)
}
