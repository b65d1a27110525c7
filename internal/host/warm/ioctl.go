package warm

import (
	"io"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/fiemap.h and linux/fsmap.h.
const (
	ioctlFiemap   = 0xc020660b
	ioctlGetfsmap = 0xc0c0583b

	fiemapSync      = 0x1
	extentLast      = 0x1
	extentUnknown   = 0x2
	extentUnwritten = 0x800
)

type fiemap struct {
	start, length           uint64
	flags, mapped, count, _ uint32
	extents                 [128]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

type fsmapKey struct {
	device, flags                   uint32
	physical, owner, offset, length uint64
	_                               [3]uint64
}

type fsmapHead struct {
	_    [8]uint64 // flags and counts: with a count of 0, the kernel only counts
	keys [2]fsmapKey
}

func ioctl(file *os.File, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, file.Fd(), request, uintptr(argument)); errno != 0 {
		return &os.PathError{Op: "map", Path: file.Name(), Err: errno}
	}
	return nil
}

// extents visits the places on the filesystem's device that a read of the file would go to.
func extents(file *os.File, visit func(offset, length int64)) error {
	var m fiemap
	for {
		m.length, m.flags, m.count = math.MaxUint64-m.start, fiemapSync, uint32(len(m.extents))
		if err := ioctl(file, ioctlFiemap, unsafe.Pointer(&m)); err != nil || m.mapped == 0 {
			return err
		}
		for _, e := range m.extents[:m.mapped] {
			if e.flags&(extentUnknown|extentUnwritten) == 0 {
				visit(int64(e.physical), int64(e.length))
			}
			if m.start = e.logical + e.length; e.flags&extentLast != 0 {
				return nil
			}
		}
	}
}

// readFreeSpace makes ext4 and XFS read their maps of free space, which fstrim and new files need.
func readFreeSpace(file *os.File) {
	var head fsmapHead
	head.keys[1] = fsmapKey{device: math.MaxUint32, flags: math.MaxUint32, physical: math.MaxUint64, owner: math.MaxUint64, offset: math.MaxUint64}
	_ = ioctl(file, ioctlGetfsmap, unsafe.Pointer(&head)) // other filesystems lack it
}

// readThrough reads a file from its device, not from memory.
func readThrough(file *os.File) error {
	_ = file.Sync() // dirty pages cannot be dropped
	if err := unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, file)
	return err
}
