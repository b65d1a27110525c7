// Package warm finds the parts of the volumes that hold a file or a tree. It runs in the user's command:
// the daemon must never touch a filesystem that it serves.
//
// Where package extents knows the filesystem and what it lies on, that gives a file's place. Elsewhere, and for
// metadata, the tree is read while the daemon traces the volume.
package warm

import (
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/tree"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// blkid looks for signatures this far from each end of a device.
const probedHead, probedTail = 5 * units.MiB, 2 * units.MiB

// Finder locates paths on the volumes of a running daemon.
type Finder struct {
	Volumes []Volume
	// Trace reports a volume's requests, and how many it has missed, until ctx ends. The first report says that it has begun.
	Trace func(ctx context.Context, volume string, report func(requests []blockio.Request, lost int64)) error
	// Metadata asks for the tree's metadata, and not its files' contents.
	Metadata bool
	// Warn hears of each file that is passed over.
	Warn func(error)
}

// Volume is one that the daemon serves.
type Volume struct {
	Name, Device string
	Size         int64
}

// Found has the parts of the volumes that hold a path, each list in order. A volume that the filesystem lies on is
// in Data, even if it holds none of them.
type Found struct {
	Data, Metadata extents.Places
	// Paths are those of the path's branches, if it is on a mergerfs.
	Paths []string
}

// Find says what to warm for a path, which is absolute and free of links.
func (f Finder) Find(ctx context.Context, path string) (Found, error) {
	found := Found{Data: extents.Places{}, Metadata: extents.Places{}, Paths: branchesOf(path)}
	paths := found.Paths
	if paths == nil {
		paths = []string{path}
	}
	for _, path := range paths {
		parts, err := f.locate(path)
		if err == nil && len(parts) > 0 {
			err = f.find(ctx, path, parts, found)
		}
		if err != nil {
			return found, err
		}
	}
	if len(found.Data) == 0 {
		return found, message.Refuse("%s is not on a volume of this cache", path).Next("'ssdcached status' lists the volumes' devices")
	}
	for volume := range found.Data {
		found.Data[volume], found.Metadata[volume] = extents.Merge(found.Data[volume], 512), extents.Merge(found.Metadata[volume], 512)
	}
	return found, nil
}

// branchesOf asks mergerfs, and gives nil for any other filesystem.
func branchesOf(path string) (paths []string) {
	answer := make([]byte, 64<<10) // the most that an attribute holds
	if n, err := unix.Getxattr(path, "user.mergerfs.allpaths", answer); err == nil {
		if mount, _ := sysfs.Host.MountOf(path); mount.Type == "fuse.mergerfs" {
			for branch := range strings.SplitSeq(string(answer[:n]), "\x00") {
				if branch, err := filepath.EvalSymlinks(branch); err == nil {
					paths = append(paths, branch)
				}
			}
		}
	}
	return paths
}

// volumesAt lists the volumes that a whole device could be. The kernel does not say which export a client's NBD device has, so its size has to.
func (f Finder) volumesAt(node sysfs.Node) (names []string) {
	for _, v := range f.Volumes {
		if v.Device == node.DevPath() || strings.HasPrefix(node.Name(), "nbd") && !node.IsPartition() && strings.HasPrefix(v.Device, "nbd") && v.Size == node.Size() {
			names = append(names, v.Name)
		}
	}
	return names
}

// locate gives the partition, or the whole, of each volume that a path lies on.
func (f Finder) locate(path string) (map[string]cache.Range, error) {
	stack, parts := sysfs.Host.Beneath(path), map[string]cache.Range{}
	if node, ok := sysfs.Host.ByPath(path); ok {
		stack = node.Stack()
	}
	for _, node := range slices.Backward(stack) {
		if names := f.volumesAt(node.Whole()); len(names) > 1 {
			return nil, fmt.Errorf("%s could be on several volumes: name the right one with --volume", path)
		} else if len(names) == 1 {
			parts[names[0]] = cache.Range{Offset: node.Start(), Length: node.Size()}
		}
	}
	return parts, nil
}

func (f Finder) find(ctx context.Context, path string, parts map[string]cache.Range, found Found) error {
	_, isDevice := sysfs.Host.ByPath(path)
	for volume, part := range parts {
		switch found.Data.Add(extents.Places{volume: nil}); {
		case isDevice && f.Metadata:
			return fmt.Errorf("%s is a device: name the directory where it is mounted", path)
		case isDevice:
			found.Data.Add(extents.Places{volume: {part}})
		case f.Metadata:
			head, tail := min(probedHead, part.Length), min(probedTail, part.Length)
			found.Metadata.Add(extents.Places{volume: {{Offset: part.Offset, Length: head}, {Offset: part.Offset + part.Length - tail, Length: tail}}})
		}
	}
	if isDevice {
		return nil
	}
	dir, start := path, "."
	if info, err := os.Stat(path); err == nil && !info.IsDir() {
		dir, start = filepath.Split(path)
	}
	root, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return f.walk(ctx, tree.Tree{Root: func() (int, error) { return int(root.Fd()), ctx.Err() }, Start: start, Skipped: f.Warn}, path, slices.Collect(maps.Keys(parts)), found)
}

func (f Finder) walk(ctx context.Context, t tree.Tree, path string, volumes []string, found Found) error {
	mount, _ := sysfs.Host.MountOf(path)
	root, _ := t.Root()
	m, err := extents.Read(root, mount, func(node sysfs.Node) string { return strings.Join(f.volumesAt(node), "") })
	if err != nil || slices.ContainsFunc(sysfs.Host.Beneath(path), func(n sysfs.Node) bool { return n.Has("loop") }) {
		m = nil
	}
	if m != nil && !f.Metadata {
		places, err := t.Contents(m, nil)
		found.Data.Add(places)
		return err
	}
	read, work := extents.Places{}, func() error { return t.Walk(readThrough) }
	if f.Metadata {
		work = func() error {
			return t.Metadata(m, func(places extents.Places) error { found.Metadata.Add(places); return nil })
		}
	}
	for _, volume := range volumes {
		inner := work
		work = func() error {
			ranges, err := f.traced(ctx, volume, inner)
			read[volume] = ranges
			return err
		}
	}
	if err = work(); f.Metadata {
		found.Metadata.Add(read)
	} else {
		found.Data.Add(read)
	}
	return err
}

// readThrough reads a file from its device, not from memory.
func readThrough(root int, name string, stat *unix.Stat_t) error {
	if stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil
	}
	fd, err := tree.Open(root, name)
	if err != nil {
		return err
	}
	file := os.NewFile(uintptr(fd), name)
	defer file.Close()
	_ = file.Sync() // dirty pages cannot be dropped
	if err := unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, file)
	return err
}

// traced returns what the volume was asked to read during work.
func (f Finder) traced(ctx context.Context, volume string, work func() error) (ranges []cache.Range, err error) {
	ctx, finish := context.WithCancel(ctx)
	defer finish()
	var lost int64
	var worked chan error
	limit := 1 << 16
	err = f.Trace(ctx, volume, func(requests []blockio.Request, missed int64) {
		if worked == nil {
			worked = make(chan error, 1)
			go func() { worked <- work(); finish() }()
		}
		for _, r := range requests {
			if r.Op == blockio.Read {
				ranges = append(ranges, cache.Range{Offset: r.Offset, Length: r.Length})
			}
		}
		if lost += missed; len(ranges) > limit {
			ranges = extents.Merge(ranges, 512)
			limit = max(limit, 2*len(ranges))
		}
	})
	if finish(); err == nil && worked != nil {
		err = <-worked
	}
	if err == nil && lost > 0 {
		err = fmt.Errorf("%d requests came too fast to follow, so some places are unknown. No data is at risk. Run this again when the volume is quieter", lost)
	}
	return ranges, err
}
