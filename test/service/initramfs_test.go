//go:build guest

package service

import (
	"path/filepath"
	"testing"

	"github.com/ssdcached/ssdcached/test/guest"
)

func TestInitramfsAssemblesNoBareDisk(t *testing.T) {
	if !guest.Soak() {
		t.Skip("set SSDCACHED_SOAK")
	}
	dir := prepare(t, "1.0.0")
	command(t, dir, "rm", "hdd.img", "hdd2.img", "hdd3.img")
	boot(t, dir, "pools-boot", "DISKS=6", "HDD_SIZE=128M", "TIMEOUT=1500") // mkinitramfs is slow on an emulated CPU
	boot(t, dir, "initramfs-boot", "DISKS=6", "INITRD="+filepath.Join(dir, "initrd"))
}
