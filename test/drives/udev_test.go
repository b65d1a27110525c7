//go:build guest

package drives

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/contents"
	"github.com/ssdcached/ssdcached/internal/host/udev"
)

// startUdev runs udevd with the shipped rules, and prepares two USB enclosures.
func startUdev(t *testing.T) {
	with(t, `cp rules/* /lib/udev/rules.d; rm -f /lib/udev/rules.d/*-hdparm.rules /lib/udev/rules.d/*-bcache.rules /lib/udev/rules.d/*-md-*
		modprobe dummy_hcd num=2; modprobe -a libcomposite usb_f_mass_storage usb-storage loop
		echo 0 >/sys/module/usb_storage/parameters/delay_use; mount -t configfs none /sys/kernel/config
		/lib/systemd/systemd-udevd --daemon >/dev/null 2>&1`,
		"udevadm control --exit; umount /sys/kernel/config; rm -f /etc/udev/rules.d/*-ssdcached-*")
}

// plug connects an enclosure with a serial number and an image in it, until the test ends.
func plug(t *testing.T, port int, serial, image string) (path string) {
	box := fmt.Sprint("/sys/kernel/config/usb_gadget/box", port)
	disks := func() []string {
		found, _ := filepath.Glob(fmt.Sprintf("/sys/devices/platform/dummy_hcd.%d/usb*/*/*/host*/target*/*/block/sd*/queue", port))
		return found
	}
	sh(t, fmt.Sprintf(`mkdir -p %s; cd %[1]s; mkdir -p strings/0x409 configs/c.1 functions/mass_storage.0
		echo 0x152d >idVendor; echo 0x0999 >idProduct; echo %s >strings/0x409/serialnumber
		echo 0 >functions/mass_storage.0/lun.0/removable; echo %s >functions/mass_storage.0/lun.0/file
		ln -s functions/mass_storage.0 configs/c.1; echo dummy_udc.%d >UDC`, box, serial, image, port))
	t.Cleanup(func() {
		sh(t, "cd "+box+"; echo >UDC; rm configs/c.1/mass_storage.0; echo >functions/mass_storage.0/lun.0/file")
		eventually(t, "the disk to go", func() bool { return len(disks()) == 0 })
	})
	eventually(t, "the disk", func() bool { return len(disks()) > 0 })
	path = "/dev/" + filepath.Base(filepath.Dir(disks()[0]))
	eventually(t, "udev to see the disk", func() bool {
		return strings.Contains(sh(t, "udevadm settle; udevadm info "+path), "by-path")
	})
	return path
}

func hidden(t *testing.T, path string, want bool) {
	t.Helper()
	info := sh(t, "udevadm settle; udevadm info "+path)
	linked := strings.Contains(info, "S: disk/by-uuid/") || strings.Contains(info, "S: disk/by-label/")
	if strings.Contains(info, "SYSTEMD_READY=0") != want || linked == want || want && !strings.Contains(info, "S: disk/by-id/") {
		t.Errorf("%s should be hidden: %v\n%s", path, want, info)
	}
}

func TestUdevHidesTheCachedDiskAndNoOther(t *testing.T) {
	startUdev(t)
	rules := udev.New("/state")
	hide := func(t *testing.T, path string) {
		held, err := contents.Read(t.Context(), path)
		must(t, err)
		must(t, rules.Hide("media", path, held.Name))
	}
	sh(t, "for name in media backup; do mkfs.ext4 -qF -L $name /run/$name 8M; done")

	t.Run("twins", func(t *testing.T) {
		// A rule by the bridge's name, written while the disk was blank and alone, hides both.
		ours := plug(t, 0, "7A41C9", "/run/media")
		must(t, rules.Hide("media", ours, ""))
		twin := plug(t, 1, "7A41C9", "/run/backup")
		hide(t, ours)
		hidden(t, ours, true)
		hidden(t, twin, false)
		with(t, "losetup /dev/loop0 "+ours, "losetup -d /dev/loop0")
		hidden(t, "/dev/loop0", false)
	})
	t.Run("swapped enclosures", func(t *testing.T) {
		hidden(t, plug(t, 0, "7A41C9", "/run/backup"), false)
		ours := plug(t, 1, "E5520B", "/run/media")
		hidden(t, ours, true)
		must(t, rules.Reveal("media", ours))
		hidden(t, ours, false)
	})
	t.Run("SATA to USB", func(t *testing.T) {
		partition(t, "/dev/sda")
		sh(t, "udevadm settle; mkfs.ext4 -qF /dev/sda1; printf disk | dd of=/dev/sda bs=1 seek=440 conv=fsync; udevadm settle")
		hide(t, "/dev/sda")
		hidden(t, "/dev/sda1", true)
		if info := sh(t, "udevadm info /dev/sda"); strings.Contains(info, "ID_PART_TABLE") {
			t.Errorf("udev read a disk that has a name of its own:\n%s", info)
		}
		hidden(t, plug(t, 0, "7A41C9", "/dev/sda")+"1", true)
	})
	t.Run("array members", func(t *testing.T) {
		for _, metadata := range []string{"1.2", "0.90"} {
			t.Run(metadata, func(t *testing.T) {
				sh(t, `modprobe -a raid1; truncate -s 8M /run/a /run/b; losetup /dev/loop1 /run/a; losetup /dev/loop2 /run/b
					mdadm -CR /dev/md7 -l1 -n2 --assume-clean -e `+metadata+` /dev/loop1 /dev/loop2
					udevadm settle; mdadm -S /dev/md7; losetup -d /dev/loop1 /dev/loop2`)
				ours, other := plug(t, 0, "7A41C9", "/run/a"), plug(t, 1, "E5520B", "/run/b")
				hide(t, ours)
				for path, want := range map[string]string{ours: "ssdcached_member", other: "linux_raid_member"} {
					if info := sh(t, "udevadm trigger --settle "+path+"; udevadm info "+path); !strings.Contains(info, "ID_FS_TYPE="+want) {
						t.Errorf("%s is no %s:\n%s", path, want, info)
					}
				}
				must(t, os.Remove("/run/a"))
				must(t, os.Remove("/run/b"))
			})
		}
	})
}
