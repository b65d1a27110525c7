package extents

import (
	"errors"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// From linux/fiemap.h and linux/fsmap.h.
const (
	ioctlFiemap   = 0xc020660b
	ioctlGetfsmap = 0xc0c0583b

	fiemapSync      = 0x1
	extentLast      = 0x1
	extentUnknown   = 0x2
	extentInline    = 0x200
	extentUnwritten = 0x800

	specialOwner = 0x10
	lastRecord   = 0x20
	// Owners of XFS's blocks, which it can tell only if it has reverse mappings.
	freeSpaceTrees = 'X'<<32 | 3
	inodeTrees     = 'X'<<32 | 4
	refcountTrees  = 'X'<<32 | 6
)

type fiemap struct {
	start, length           uint64
	flags, mapped, count, _ uint32
	extents                 [64]struct {
		logical, physical, length uint64
		_                         [2]uint64
		flags                     uint32
		_                         [3]uint32
	}
}

type fsmapRecord struct {
	device, flags                   uint32
	physical, owner, offset, length uint64
	_                               [3]uint64
}

type fsmap struct {
	_, _, count, entries uint32
	_                    [6]uint64
	low, high            fsmapRecord
	records              [512]fsmapRecord
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument)); errno != 0 {
		return os.NewSyscallError("ioctl", errno)
	}
	return nil
}

// eachExtent visits the filesystem's addresses that a read of the file would go to.
func eachExtent(fd int, allocate bool, visit func(offset, length int64)) error {
	var m fiemap
	for {
		if m.length, m.flags, m.count = math.MaxUint64-m.start, 0, uint32(len(m.extents)); allocate {
			m.flags = fiemapSync
		}
		if err := ioctl(fd, ioctlFiemap, unsafe.Pointer(&m)); err != nil || m.mapped == 0 {
			return err
		}
		for _, e := range m.extents[:m.mapped] {
			if e.flags&(extentUnknown|extentInline|extentUnwritten) == 0 {
				visit(int64(e.physical), int64(e.length))
			}
			if m.start = e.logical + e.length; e.flags&extentLast != 0 {
				return nil
			}
		}
	}
}

// spaceMaps has ext4 and XFS read their maps of free space, which new files, deletions and fstrim need.
// It visits those that the answer names too.
func spaceMaps(open func() (int, error), visit func([]cache.Range) error) error {
	m := new(fsmap)
	m.high = fsmapRecord{device: math.MaxUint32, flags: math.MaxUint32, physical: math.MaxUint64, owner: math.MaxUint64, offset: math.MaxUint64}
	for m.count = uint32(len(m.records)); m.low.flags&lastRecord == 0; m.low = m.records[m.entries-1] {
		fd, err := open()
		if err != nil {
			return err
		}
		// The driver for ext2 alone lacks the call.
		if err := ioctl(fd, ioctlGetfsmap, unsafe.Pointer(m)); errors.Is(err, unix.ENOTTY) || err == nil && m.entries == 0 {
			return nil
		} else if err != nil {
			return err
		}
		var trees []cache.Range
		for _, r := range m.records[:m.entries] {
			if r.flags&specialOwner != 0 && (r.owner == freeSpaceTrees || r.owner == inodeTrees || r.owner == refcountTrees) {
				trees = append(trees, cache.Range{Offset: int64(r.physical), Length: int64(r.length)})
			}
		}
		if err := visit(trees); err != nil {
			return err
		}
	}
	return nil
}
