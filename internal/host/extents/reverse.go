package extents

import (
	"errors"
	"math"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Use is what a filesystem keeps at an address.
type Use string

// The uses. Unknown may yet turn out to be a file.
const (
	File     Use = "file"
	Metadata Use = "metadata"
	Free     Use = "free"
	Unknown  Use = "unknown"
)

// From linux/fsmap.h and linux/btrfs.h.
const (
	freeOwner, unknownOwner = 1, 2

	ioctlLogicalInodes = 0xc038943b
	wholeExtent        = 1
)

// Address finds where the filesystem has a byte of a volume. Parity and btrfs's spare copies have no address.
func (m *Map) Address(volume string, offset int64) (address int64, found bool) {
	return m.top.address(volume, offset)
}

// address is the reverse of resolve.
func (l *layer) address(volume string, offset int64) (int64, bool) {
	if l.volume != "" {
		return offset, l.volume == volume
	}
	for _, s := range l.segments {
		for _, leg := range s.legs {
			below, found := leg.below.address(volume, offset)
			if below -= leg.offset; !found || below < 0 {
				continue
			}
			// The row is known, and trying each of its stripes spares a second copy of the layouts.
			for column := range int64(s.width) {
				at, places := (below/s.stripe*int64(s.width)+column)*s.stripe+below%s.stripe, Places{}
				if s.resolve(at, min(at+1, s.length), places); places.Holds(volume, offset) {
					return s.start + at, true
				}
			}
		}
	}
	return 0, false
}

// Owner is what a filesystem can tell of an address without a walk.
type Owner struct {
	Use    Use
	inodes []uint64 // nil if it does not tell
}

// MayBe reports whether the address may belong to an inode. A file's places alone can mislead: btrfs gives a
// compressed extent the length of its contents.
func (o Owner) MayBe(inode uint64) bool {
	return o.Use == Unknown && (o.inodes == nil || slices.Contains(o.inodes, inode))
}

// Owner takes an open directory. It never gives File, as only a walk finds a name.
func (m *Map) Owner(fd int, address int64) Owner {
	if m.btrfs != nil {
		return m.btrfs.owner(fd, address)
	}
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil {
		return Owner{Use: Unknown}
	}
	ask, at := new(fsmap), uint64(address)
	ask.count, ask.low = uint32(len(ask.records)), fsmapRecord{device: uint32(stat.Dev), physical: at}
	ask.high = fsmapRecord{device: ask.low.device, flags: math.MaxUint32, physical: at + uint64(stat.Blksize), owner: math.MaxUint64, offset: math.MaxUint64}
	if ioctl(fd, ioctlGetfsmap, unsafe.Pointer(ask)) != nil {
		return Owner{Use: Unknown}
	}
	for _, r := range ask.records[:ask.entries] {
		switch {
		case at < r.physical || at >= r.physical+r.length || r.flags&specialOwner == 0 || r.owner == unknownOwner:
		case r.owner == freeOwner:
			return Owner{Use: Free}
		default:
			return Owner{Use: Metadata}
		}
	}
	return Owner{Use: Unknown}
}

func (b *btrfs) owner(fd int, address int64) Owner {
	answer := new(struct {
		_, _, numbers, _ uint32
		users            [1024]struct{ inode, _, _ uint64 }
	})
	var pinned runtime.Pinner
	pinned.Pin(answer)
	defer pinned.Unpin()
	ask := struct {
		address, size uint64
		_             [3]uint64
		flags, answer uint64
	}{address: uint64(address), size: uint64(unsafe.Sizeof(*answer)), flags: wholeExtent, answer: uint64(uintptr(unsafe.Pointer(answer)))}
	owner := Owner{Use: Unknown, inodes: []uint64{}} // after an error, better no name than a wrong one
	if errors.Is(ioctl(fd, ioctlLogicalInodes, unsafe.Pointer(&ask)), unix.ENOENT) {
		owner.Use = b.treeOrFree(fd, address)
	}
	for _, user := range answer.users[:answer.numbers/3] {
		owner.inodes = append(owner.inodes, user.inode)
	}
	return owner
}

// treeOrFree takes an address that no file has.
func (b *btrfs) treeOrFree(fd int, address int64) Use {
	use, near := Free, btrfs{metadata: []cache.Range{{Offset: address - b.nodeSize + 1, Length: b.nodeSize}}, nodeSize: b.nodeSize}
	err := near.treeBlocks(func() (int, error) { return fd, nil }, func(found []cache.Range) error {
		if len(found) > 0 {
			use = Metadata
		}
		return nil
	})
	if err != nil {
		return Unknown
	}
	return use
}
