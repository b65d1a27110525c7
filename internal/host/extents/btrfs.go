package extents

import (
	"encoding/binary"
	"errors"
	"math"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// From linux/btrfs.h and linux/btrfs_tree.h.
const (
	ioctlTreeSearch = 0xc0709411
	ioctlDeviceInfo = 0xd000941e
	ioctlFSInfo     = 0x8400941f

	extentTree, chunkTree                = 2, 3
	extentItem, metadataItem, chunkItem  = 168, 169, 228
	chunkObject                          = 256
	treeBlockFlag                        = 2
	systemChunk, metadataChunk           = 1 << 1, 1 << 2
	raid0, dup, raid10, raid5, raid6     = 1 << 3, 1 << 5, 1 << 6, 1 << 7, 1 << 8
	chunkHead, stripeSize, itemHeaderLen = 48, 32, 32
)

var errBadItem = errors.New("btrfs gave a malformed item")

// btrfs has addresses of its own, which its chunks lay out on its devices.
type btrfs struct {
	chunks   layer
	metadata []cache.Range // the chunks that hold trees
	nodeSize int64
}

type key struct {
	object uint64
	kind   uint32
	offset uint64
}

func readBtrfs(fd int, s stack) (*btrfs, error) {
	var info struct {
		_        [4]uint64
		nodeSize uint32
		_        [988]byte
	}
	if err := ioctl(fd, ioctlFSInfo, unsafe.Pointer(&info)); err != nil {
		return nil, err
	}
	b, devices := &btrfs{nodeSize: int64(info.nodeSize)}, map[uint64]*layer{}
	deviceOf := func(id uint64) (_ *layer, err error) {
		if devices[id] == nil {
			devices[id], err = btrfsDevice(fd, id, s)
		}
		return devices[id], err
	}
	open := func() (int, error) { return fd, nil }
	return b, search(open, chunkTree, key{chunkObject, chunkItem, 0}, key{chunkObject, chunkItem, math.MaxUint64}, func(k key, item []byte) error {
		chunk, flags, err := parseChunk(int64(k.offset), item, deviceOf)
		if b.chunks.segments = append(b.chunks.segments, chunk); flags&(systemChunk|metadataChunk) != 0 {
			b.metadata = append(b.metadata, cache.Range{Offset: chunk.start, Length: chunk.length})
		}
		return err
	}, func() error { return nil })
}

func btrfsDevice(fd int, id uint64, s stack) (*layer, error) {
	info := struct {
		id   uint64
		_    [383]uint64
		path [1024]byte
	}{id: id}
	if err := ioctl(fd, ioctlDeviceInfo, unsafe.Pointer(&info)); err != nil {
		return nil, err
	}
	if node, found := sysfs.Host.ByPath(unix.ByteSliceToString(info.path[:])); found {
		return s.layerOf(node)
	}
	return new(layer), nil // it is missing
}

// parseChunk reads a struct btrfs_chunk. The layouts are those of btrfs_map_block in fs/btrfs/volumes.c.
func parseChunk(start int64, item []byte, deviceOf func(id uint64) (*layer, error)) (s segment, flags uint64, _ error) {
	le := binary.LittleEndian
	if len(item) < chunkHead || len(item) != chunkHead+stripeSize*int(le.Uint16(item[44:])) {
		return s, 0, errBadItem
	}
	var legs []leg
	for at := chunkHead; at < len(item); at += stripeSize {
		below, err := deviceOf(le.Uint64(item[at:]))
		if err != nil {
			return s, 0, err
		}
		legs = append(legs, leg{below, int64(le.Uint64(item[at+8:]))})
	}
	s, flags = linear(start, int64(le.Uint64(item)), legs...), le.Uint64(item[24:])
	switch stripe := int64(le.Uint64(item[16:])); {
	case flags&dup != 0: // the second copy is read only if the first is bad
		s.copies = min(s.copies, 1)
	case flags&raid0 != 0:
		s.stripe, s.width, s.copies = stripe, len(legs), 1
	case flags&raid10 != 0:
		s.stripe, s.width, s.copies = stripe, len(legs)/2, 2
	case flags&raid5 != 0:
		s.stripe, s.width, s.copies, s.rotates = stripe, len(legs)-1, 1, true
	case flags&raid6 != 0:
		s.stripe, s.width, s.copies, s.rotates = stripe, len(legs)-2, 1, true
	}
	if s.stripe <= 0 || s.width <= 0 || s.copies <= 0 {
		return s, 0, errBadItem
	}
	return s, flags, nil
}

// treeBlocks visits every block of every tree, as the extent tree lists them.
func (b *btrfs) treeBlocks(open func() (int, error), visit func([]cache.Range) error) error {
	var found []cache.Range
	note := func(k key, item []byte) error {
		const flagsAt = 16 // in a struct btrfs_extent_item
		if k.kind == metadataItem || k.kind == extentItem && len(item) > flagsAt && item[flagsAt]&treeBlockFlag != 0 {
			found = append(found, cache.Range{Offset: int64(k.object), Length: b.nodeSize})
		}
		return nil
	}
	pass := func() error {
		defer func() { found = nil }()
		return visit(found)
	}
	for _, chunk := range b.metadata {
		last := key{uint64(chunk.Offset + chunk.Length - 1), math.MaxUint8, math.MaxUint64}
		if err := search(open, extentTree, key{object: uint64(chunk.Offset)}, last, note, pass); err != nil {
			return err
		}
	}
	return nil
}

// search visits a tree's items from one key to another, and calls pause after each of the kernel's answers.
func search(open func() (int, error), tree uint64, from, to key, visit func(key, []byte) error, pause func() error) error {
	ask := new(struct {
		tree, minObject, maxObject, minOffset, maxOffset, _, maxTransaction uint64
		minKind, maxKind, items, _                                          uint32
		_                                                                   [4]uint64
		size                                                                uint64
		answer                                                              [64 << 10]byte // holds the largest item
	})
	ask.tree, ask.maxObject, ask.maxKind, ask.maxOffset = tree, to.object, to.kind, to.offset
	ask.maxTransaction, ask.size = math.MaxUint64, uint64(len(ask.answer))
	for {
		fd, err := open()
		if err != nil {
			return err
		}
		ask.minObject, ask.minKind, ask.minOffset, ask.items = from.object, from.kind, from.offset, 512
		if err := ioctl(fd, ioctlTreeSearch, unsafe.Pointer(ask)); err != nil || ask.items == 0 {
			return err
		}
		ne, rest := binary.NativeEndian, ask.answer[:]
		for range ask.items { // each behind a struct btrfs_ioctl_search_header
			from = key{object: ne.Uint64(rest[8:]), offset: ne.Uint64(rest[16:]), kind: ne.Uint32(rest[24:])}
			item := rest[itemHeaderLen:][:ne.Uint32(rest[28:])]
			if err := visit(from, item); err != nil {
				return err
			}
			rest = rest[itemHeaderLen+len(item):]
		}
		if from.offset++; from.offset == 0 {
			from.kind++
		}
		if err := pause(); err != nil {
			return err
		}
	}
}
