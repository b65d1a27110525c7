package udev

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/contents"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// driveNames begin the kernel's names for drives. Only drives are matched by content: a volume, and a loop or
// device-mapper device over one, show the same UUIDs as the bare disk.
var driveNames = []string{"sd", "nvme", "vd", "xvd", "mmcblk"}

// marks are the conditions that pick out a bare disk. Meeting any one is enough.
type marks struct{ beforeProbe, afterProbe []string }

func (m marks) none() bool { return len(m.beforeProbe)+len(m.afterProbe) == 0 }

func marksFor(node sysfs.Node, trust device.Trust, content string) (m marks) {
	hardware, uuids := matchHardware(node), matchUUIDs(content)
	isDrive := slices.ContainsFunc(driveNames, func(prefix string) bool { return strings.HasPrefix(node.Name(), prefix) })
	if hardware != "" && (!isDrive || trust == device.OwnName || trust == device.BridgeName && uuids == "") {
		m.beforeProbe = []string{hardware}
	}
	if !isDrive || uuids == "" {
		return m
	}
	byContent := fmt.Sprintf(`KERNEL=="%s*", %s, %s`, strings.Join(driveNames, "*|"), matchKind(node), uuids)
	if strings.Contains(uuids, "ID_FS_UUID_SUB") || !strings.Contains(uuids, "ID_FS_UUID") {
		m.afterProbe = []string{byContent}
		return m
	}
	// Members of firmware RAID and of md 0.90 have only their array's UUID, so it takes the bridge's name as well.
	const member = `"*_raid_member|btrfs|zfs_member|bcachefs"`
	m.afterProbe = []string{byContent + ", ENV{ID_FS_TYPE}!=" + member}
	if hardware != "" && trust == device.BridgeName {
		m.afterProbe = append(m.afterProbe, hardware+", "+uuids+", ENV{ID_FS_TYPE}=="+member)
	}
	return m
}

func matchUUIDs(content string) string {
	var conditions []string
	for _, property := range contents.Properties(content) {
		conditions = append(conditions, fmt.Sprintf(`ENV{%s}=="%s"`, property.Key, literal(property.Value, '?')))
	}
	return strings.Join(conditions, ", ")
}

func matchKind(node sysfs.Node) string {
	if node.IsPartition() {
		return `ENV{DEVTYPE}=="partition"`
	}
	return `ENV{DEVTYPE}=="disk"`
}

// matchHardware gives rule conditions that pick out a device by sysfs alone, so that they can run before udev
// has probed anything. It is empty for a device with nothing to know it by.
func matchHardware(node sysfs.Node) string {
	identity := identify(node.Whole())
	if identity == "" {
		return ""
	}
	if node.IsPartition() {
		return fmt.Sprintf(`%s, %s, ATTR{start}=="%d"`, identity, matchKind(node), node.Int("start"))
	}
	return identity + ", " + matchKind(node)
}

func identify(whole sysfs.Node) string {
	// ATTRS searches the device and its parents, so the attributes of "device" go by their bare names.
	for _, attr := range []string{"md/uuid", "dm/uuid", "dm/name", "bcache/backing_dev_uuid", "loop/backing_file", "device/wwid", "wwid", "serial", "device/serial"} {
		value, _, _ := strings.Cut(string(whole.Raw(attr)), "\x00")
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
