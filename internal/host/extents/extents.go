// Package extents finds where on the volumes a filesystem keeps its files and its metadata.
//
// It knows ext2, ext3, ext4, XFS and btrfs, on a volume or its partitions, under dm-crypt and under linear or
// striped logical volumes. The kernel may read metadata to answer.
package extents

import (
	"cmp"
	"errors"
	"slices"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Places has ranges of volumes, by the volume's name.
type Places map[string][]cache.Range

func (p Places) extend(volume string, offset, length int64) {
	list := p[volume]
	if last := len(list) - 1; last >= 0 && list[last].Offset+list[last].Length == offset {
		list[last].Length += length
	} else {
		p[volume] = append(list, cache.Range{Offset: offset, Length: length})
	}
}

// Add takes in other places, and their volumes.
func (p Places) Add(more Places) {
	for volume, ranges := range more {
		p[volume] = append(p[volume], ranges...)
	}
}

// Holds reports whether any range has a byte of a volume.
func (p Places) Holds(volume string, offset int64) bool {
	return slices.ContainsFunc(p[volume], func(r cache.Range) bool { return r.Offset <= offset && offset < r.Offset+r.Length })
}

// Merge widens ranges to whole units, sorts them, and joins those that touch.
func Merge(ranges []cache.Range, unit int64) (merged []cache.Range) {
	for _, r := range slices.SortedFunc(slices.Values(ranges), func(a, b cache.Range) int { return cmp.Compare(a.Offset, b.Offset) }) {
		start, end := r.Offset/unit*unit, (r.Offset+r.Length+unit-1)/unit*unit
		if last := len(merged) - 1; last >= 0 && start <= merged[last].Offset+merged[last].Length {
			merged[last].Length = max(merged[last].Length, end-merged[last].Offset)
		} else {
			merged = append(merged, cache.Range{Offset: start, Length: end - start})
		}
	}
	return merged
}

// Knows reports whether a Map can be had of this type of filesystem.
func Knows(fsType string) bool {
	return slices.Contains([]string{"ext2", "ext3", "ext4", "xfs", "btrfs"}, fsType)
}

// Map leads from the addresses of one filesystem to the volumes, as they were when it was read.
type Map struct {
	// Encrypted says that there is dm-crypt on the way.
	Encrypted bool

	top   *layer
	btrfs *btrfs // nil for any other
}

// Read maps the filesystem of a mount, of which fd is an open directory. volumeOf names a device that is a volume,
// and gives "" for any other. Whatever it does not know is an errors.ErrUnsupported. It needs CAP_SYS_ADMIN.
func Read(fd int, mount sysfs.Mount, volumeOf func(sysfs.Node) string) (m *Map, err error) {
	m = new(Map)
	s := stack{volumeOf, &m.Encrypted}
	switch node, found := sysfs.Host.ByNumber(mount.Number); {
	case mount.Type == "btrfs":
		if m.btrfs, err = readBtrfs(fd, s); err == nil {
			m.top = &m.btrfs.chunks
		}
	case found && Knows(mount.Type):
		m.top, err = s.layerOf(node)
	default:
		err = errors.ErrUnsupported
	}
	return m, err
}

// File adds the places that a read of an open file or directory would go to, in the file's order.
// With allocate, data that the kernel has yet to place is written out first.
func (m *Map) File(fd int, allocate bool, to Places) error {
	return eachExtent(fd, allocate, func(offset, length int64) { m.top.resolve(offset, length, to) })
}

// Metadata visits the places of the metadata that the filesystem can list, in many short steps. Before each it asks
// for an open directory. It reports whether that was all of it: otherwise, only a walk finds the rest.
func (m *Map) Metadata(open func() (fd int, _ error), visit func(Places) error) (all bool, _ error) {
	step := func(ranges []cache.Range) error {
		places := Places{}
		for _, r := range ranges {
			m.top.resolve(r.Offset, r.Length, places)
		}
		return visit(places)
	}
	if m.btrfs != nil {
		return true, m.btrfs.treeBlocks(open, step)
	}
	return false, spaceMaps(open, step)
}
