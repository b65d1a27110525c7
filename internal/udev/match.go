package udev

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/ssdcached/ssdcached/internal/sysfs"
)

// matchFor gives rule conditions that pick out a device by sysfs alone, since they run before udev
// has probed anything. It is empty for a device with nothing to know it by.
func matchFor(node sysfs.Node) string {
	whole := node.Whole()
	identity := identify(whole)
	if identity == "" {
		return ""
	}
	if node.IsPartition() {
		return fmt.Sprintf(`%s, ENV{DEVTYPE}=="partition", ATTR{start}=="%d"`, identity, node.Int("start"))
	}
	return identity + `, ENV{DEVTYPE}=="disk"`
}

func identify(whole sysfs.Node) string {
	// ATTRS searches the device and its parents, so the attributes of "device" go by their bare names.
	for _, attr := range []string{"md/uuid", "dm/uuid", "bcache/backing_dev_uuid", "loop/backing_file", "device/wwid", "wwid", "serial", "device/serial"} {
		raw, _ := os.ReadFile(filepath.Join(whole.Dir(), attr))
		value, _, _ := strings.Cut(string(raw), "\x00")
		if value = strings.TrimRight(value, " \t\r\n"); distinctive(value) { // udev drops trailing space only
			return fmt.Sprintf(`ATTRS{%s}=="%s"`, strings.TrimPrefix(attr, "device/"), literal(value, '?'))
		}
	}
	// A dock has one serial for all its bays, which differ in their unit number.
	if usb, ok := whole.USB(); ok && distinctive(usb.Serial) {
		address, _ := filepath.EvalSymlinks(filepath.Join(whole.Dir(), "device"))
		unit := address[strings.LastIndex(address, ":")+1:]
		return fmt.Sprintf(`ATTRS{idVendor}=="%s", ATTRS{idProduct}=="%s", ATTRS{serial}=="%s", DEVPATH=="*:%s/block/*"`,
			literal(usb.Vendor, '?'), literal(usb.Product, '?'), literal(usb.Serial, '?'), literal(unit, '?'))
	}
	return ""
}

// distinctive refuses the blank and all-zero names that cheap bridges give to every drive.
func distinctive(name string) bool {
	name = strings.TrimPrefix(strings.TrimPrefix(name, "naa."), "eui.")
	return strings.Trim(literal(name, ' '), "0-: ") != ""
}
