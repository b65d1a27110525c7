package device

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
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
	return overlap(sysfs.Host, a, b)
}

func overlap(root sysfs.Root, a, b string) (bool, error) {
	survey := root.Survey()
	first, second := extentsOf(survey, a), extentsOf(survey, b)
	if err := survey.Err(); err != nil {
		return false, cantTell(fmt.Sprintf("whether %s and %s overlap", a, b), err)
	}
	return intersect(first, second), nil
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

func extentsOf(survey sysfs.Survey, path string) []extent {
	return pathExtents(survey, path, extent{end: math.MaxInt64, exact: true})
}

func pathExtents(survey sysfs.Survey, path string, span extent) []extent {
	resolved, stat := locate(survey, path)
	switch {
	case stat == nil:
		span.storage = resolved
	case !isBlock(stat):
		span.storage = fmt.Sprintf("inode %d of %d", stat.Ino, stat.Dev)
	default:
		if node, ok := nodeOf(survey, path, stat); ok {
			return nodeExtents(survey, node, span)
		}
		return nil
	}
	mount, _ := survey.MountOf(resolved)
	return append(somewhereOn(survey, survey.Devices(mount)), span)
}

func nodeExtents(survey sysfs.Survey, node sysfs.Node, span extent) []extent {
	span.storage, span.end = node.Dir(), min(span.end, node.Size())
	shifted := func(by int64) extent { return extent{start: span.start + by, end: span.end + by, exact: span.exact} }
	if node.IsPartition() {
		return append(nodeExtents(survey, node.Whole(), shifted(node.Start())), span)
	}
	// The kernel reports a loop device's file as seen when it was set up. If a later mount hides it, following the
	// path would lead back here.
	if file := node.Attr("loop/backing_file"); file != "" && !slices.Contains(survey.Beneath(file), node) {
		return append(pathExtents(survey, file, shifted(node.Int("loop/offset"))), span)
	}
	return append(somewhereOn(survey, node.Lower()), span)
}

func somewhereOn(survey sysfs.Survey, nodes []sysfs.Node) []extent {
	var extents []extent
	for _, node := range nodes {
		extents = append(extents, nodeExtents(survey, node, extent{end: math.MaxInt64})...)
	}
	return extents
}

// Beneath lists the block devices that hold a directory, file or device, from the top of the stack down to the
// drives, as paths under /dev. The path need not exist yet. The list is empty for tmpfs, NFS and ZFS.
func Beneath(path string) ([]string, error) {
	survey := sysfs.Host.Survey()
	var paths []string
	for _, node := range nodesBeneath(survey, path) {
		paths = append(paths, node.DevPath())
	}
	if err := survey.Err(); err != nil {
		return nil, cantTell("which devices hold "+path, err)
	}
	return paths, nil
}

// SharedDrive names a drive that holds part of both paths, or gives "" if there is none.
func SharedDrive(a, b string) (string, error) {
	survey := sysfs.Host.Survey()
	first, second := nodesBeneath(survey, a), nodesBeneath(survey, b)
	if err := survey.Err(); err != nil {
		return "", cantTell(fmt.Sprintf("whether %s and %s share a drive", a, b), err)
	}
	for _, node := range slices.Backward(first) {
		if slices.Contains(second, node) {
			return node.Whole().DevPath(), nil
		}
	}
	return "", nil
}

func nodesBeneath(survey sysfs.Survey, path string) []sysfs.Node {
	resolved, stat := locate(survey, path)
	if stat == nil || !isBlock(stat) {
		return survey.Beneath(resolved)
	}
	if top, ok := nodeOf(survey, path, stat); ok {
		return stackThroughLoops(survey, top)
	}
	return nil
}

// stackThroughLoops lists a device and all that holds it, also where a loop device is over a file or another device.
func stackThroughLoops(survey sysfs.Survey, top sysfs.Node) []sysfs.Node {
	nodes := top.Stack()
	for i := 0; i < len(nodes); i++ {
		file := nodes[i].Attr("loop/backing_file")
		if file == "" {
			continue
		}
		below := survey.Beneath(file)
		if device, ok := survey.ByPath(file); ok {
			below = device.Stack()
		}
		for _, node := range below {
			if !slices.Contains(nodes, node) {
				nodes = append(nodes, node)
			}
		}
	}
	return nodes
}

// locate resolves a path and says what is there, which is nil if it is yet to be made.
func locate(survey sysfs.Survey, path string) (resolved string, stat *unix.Stat_t) {
	resolved, err := resolve(path)
	if err != nil {
		survey.Fail(err)
		return path, nil
	}
	stat = new(unix.Stat_t)
	if err = unix.Stat(resolved, stat); err == nil {
		return resolved, stat
	}
	if !errors.Is(err, fs.ErrNotExist) {
		survey.Fail(&fs.PathError{Op: "stat", Path: resolved, Err: err})
	}
	return resolved, nil
}

func nodeOf(survey sysfs.Survey, path string, stat *unix.Stat_t) (sysfs.Node, bool) {
	node, ok := survey.ByNumber(stat.Rdev)
	if !ok {
		survey.Fail(fmt.Errorf("the kernel lists no device for %s", path))
	}
	return node, ok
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
