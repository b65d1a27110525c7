// Package users tells what uses a block device. It sends the device no I/O, so the disk behind it may sleep.
package users

import "github.com/ssdcached/ssdcached/internal/host/device"

// Mounted tells whether the device or a partition is mounted in this namespace, also as any member of a btrfs, is
// swap space, or has another device built on it. It opens nothing, and looks at no process.
func Mounted(path string) (bool, error) { return device.Held(path) }

// Claimed is Mounted, or else whether the kernel refuses an exclusive open, as for a mount in another namespace, an
// unmount in progress, or ZFS. The trial takes an instant, in which another program's claim would be refused.
func Claimed(path string) (bool, error) { return device.Claimed(path) }
