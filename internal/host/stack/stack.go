// Package stack takes down the device-mapper, md and loop devices that are built on a block device.
package stack

import (
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	mapperControl = "/dev/mapper/control"
	stopArray     = 0x932 // STOP_ARRAY of linux/raid/md_u.h
)

// Dismantle does from the top down what systemd does at the very end of a shutdown. The kernel keeps each device
// that is mounted or open, and so all below it. Devices write as they stop, so the one at path must be served.
func Dismantle(path string) {
	if node, ok := sysfs.Host.ByPath(path); ok {
		for _, upper := range above(sysfs.Host, node) {
			takeDown(upper)
		}
	}
}

// above lists each device before those that it is built on.
func above(root sysfs.Root, node sysfs.Node) (uppers []sysfs.Node) {
	for _, part := range append(node.Partitions(), node) {
		for _, holder := range slices.Concat(part.Holders(), loopsOver(root, part)) {
			uppers = append(append(uppers, above(root, holder)...), holder)
		}
	}
	return uppers
}

func loopsOver(root sysfs.Root, node sysfs.Node) []sysfs.Node {
	return slices.DeleteFunc(root.All(), func(other sysfs.Node) bool { return other.Attr("loop/backing_file") != node.DevPath() })
}

func takeDown(node sysfs.Node) {
	// The open fails for a device that is claimed. Otherwise its buffers are written out first.
	fd, err := unix.Open(node.DevPath(), unix.O_RDONLY|unix.O_EXCL|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	_ = unix.Fsync(fd)
	switch {
	case node.Has("md"):
		_ = unix.IoctlSetInt(fd, stopArray, 0)
	case node.Has("loop"):
		_ = unix.IoctlSetInt(fd, unix.LOOP_CLR_FD, 0)
	}
	if _ = unix.Close(fd); node.Has("dm") {
		removeMapping(node.Number())
	}
}

func removeMapping(number uint64) {
	fd, err := unix.Open(mapperControl, unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	request := unix.DmIoctl{Version: [3]uint32{unix.DM_VERSION_MAJOR}, Data_size: unix.SizeofDmIoctl, Dev: number}
	_, _, _ = unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.DM_DEV_REMOVE, uintptr(unsafe.Pointer(&request)))
}
