package device

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/sysfs"
)

// extent is a range of some lower storage that a device or file occupies.
type extent struct {
	storage    string
	start, end int64
	// exact is false where only some unknown part of the range is occupied, as by a file or a logical volume.
	exact bool
}

// Overlap tells whether writing to one path could change the other: they are the same device or file, or one is
// built on the other. Sibling partitions, logical volumes and files do not overlap. A path may name a file that
// is yet to be made.
func Overlap(a, b string) (bool, error) {
	first, err := extentsOf(sysfs.Host, a)
	if err != nil {
		return false, err
	}
	second, err := extentsOf(sysfs.Host, b)
	return intersect(first, second), err
}

func intersect(first, second []extent) bool {
	for _, a := range first {
		for _, b := range second {
			if a.storage == b.storage && (a.exact || b.exact) && a.start < b.end && b.start < a.end {
				return true
			}
		}
	}
	return false
}

func extentsOf(root sysfs.Root, path string) ([]extent, error) {
	return pathExtents(root, path, extent{end: math.MaxInt64, exact: true})
}

func pathExtents(root sysfs.Root, path string, span extent) ([]extent, error) {
	resolved, err := resolve(path)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	switch err := unix.Stat(resolved, &stat); {
	case err != nil:
		span.storage = resolved
	case stat.Mode&unix.S_IFMT != unix.S_IFBLK:
		span.storage = fmt.Sprintf("inode %d of %d", stat.Ino, stat.Dev)
	default:
		if node, ok := root.ByNumber(stat.Rdev); ok {
			return nodeExtents(root, node, span), nil
		}
		span.storage = fmt.Sprintf("device %d", stat.Rdev)
		return []extent{span}, nil
	}
	mount, _ := root.MountOf(resolved)
	return append(somewhereOn(root, root.Devices(mount)), span), nil
}

func nodeExtents(root sysfs.Root, node sysfs.Node, span extent) []extent {
	span.storage, span.end = node.Dir(), min(span.end, node.Size())
	shifted := func(by int64) extent { return extent{start: span.start + by, end: span.end + by, exact: span.exact} }
	if node.IsPartition() {
		return append(nodeExtents(root, node.Whole(), shifted(node.Start())), span)
	}
	// The kernel reports a loop device's file as seen when it was set up. If a later mount hides it, following the
	// path would lead back here.
	if file := node.Attr("loop/backing_file"); file != "" && !slices.Contains(root.Beneath(file), node) {
		lower, _ := pathExtents(root, file, shifted(node.Int("loop/offset")))
		return append(lower, span)
	}
	return append(somewhereOn(root, node.Lower()), span)
}

func somewhereOn(root sysfs.Root, nodes []sysfs.Node) []extent {
	var extents []extent
	for _, node := range nodes {
		extents = append(extents, nodeExtents(root, node, extent{end: math.MaxInt64})...)
	}
	return extents
}

// Beneath lists the block devices that hold a directory, file or device, from the top of the stack down to the
// drives, as paths under /dev. The path need not exist yet. The list is empty for tmpfs, NFS and ZFS.
func Beneath(path string) ([]string, error) {
	nodes, err := nodesBeneath(path)
	var paths []string
	for _, node := range nodes {
		paths = append(paths, node.DevPath())
	}
	return paths, err
}

// SharedDrive names a drive that holds part of both paths, or gives "" if there is none.
func SharedDrive(a, b string) (string, error) {
	first, err := nodesBeneath(a)
	if err != nil {
		return "", err
	}
	second, err := nodesBeneath(b)
	for _, node := range slices.Backward(first) {
		if slices.Contains(second, node) {
			return node.Whole().DevPath(), nil
		}
	}
	return "", err
}

func nodesBeneath(path string) ([]sysfs.Node, error) {
	resolved, err := resolve(path)
	if err != nil {
		return nil, err
	}
	var stat unix.Stat_t
	if unix.Stat(resolved, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return sysfs.Host.Beneath(resolved), nil
	}
	top, ok := sysfs.Host.ByNumber(stat.Rdev)
	if !ok {
		return nil, nil
	}
	nodes := top.Stack()
	for _, node := range top.Drives() {
		if file := node.Attr("loop/backing_file"); file != "" {
			nodes = append(nodes, sysfs.Host.Beneath(file)...)
		}
	}
	return nodes, nil
}

// resolve makes a path absolute and follows its links, as far as it exists.
func resolve(path string) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	resolved, err := filepath.EvalSymlinks(path)
	if errors.Is(err, fs.ErrNotExist) && path != "/" {
		resolved, err = resolve(filepath.Dir(path))
		return filepath.Join(resolved, filepath.Base(path)), err
	}
	return resolved, err
}
