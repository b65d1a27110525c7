// Package warm finds the parts of a volume that hold a file or a tree. It runs in the user's command:
// the daemon must never touch a filesystem that it serves.
//
// Where the filesystem lies directly on the volume or a partition of it, FIEMAP gives a file's place.
// Elsewhere, as under LVM, LUKS or btrfs, and for metadata, the tree is read while the daemon traces the volume.
package warm

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// blkid looks for signatures this far from each end of a device.
const probedHead, probedTail = 5 * units.MiB, 2 * units.MiB

// mapped lists the filesystems whose FIEMAP offsets are those of their one device.
var mapped = []string{"ext2", "ext3", "ext4", "xfs"}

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

// Ranges are the parts of a volume that hold a path, each list in order.
type Ranges struct {
	Volume         string
	Data, Metadata []cache.Range
}

// place is where a path lies.
type place struct {
	volume      string
	start, size int64 // of the volume's part that holds it
	direct      bool  // FIEMAP can be trusted
}

// Find says what to warm for a path, which is absolute and free of links.
func (f Finder) Find(ctx context.Context, path string) (found Ranges, err error) {
	at, err := f.locate(path)
	if err != nil {
		return found, err
	}
	found.Volume = at.volume
	_, isDevice := sysfs.Host.ByPath(path)
	switch {
	case isDevice && f.Metadata:
		err = fmt.Errorf("%s is a device: name the directory where it is mounted", path)
	case isDevice:
		found.Data = []cache.Range{{Offset: at.start, Length: at.size}}
	case f.Metadata:
		found.Metadata, err = f.traced(ctx, at.volume, func() error { return f.readMetadata(ctx, path) })
		head, tail := min(probedHead, at.size), min(probedTail, at.size)
		found.Metadata = append(found.Metadata, cache.Range{Offset: at.start, Length: head}, cache.Range{Offset: at.start + at.size - tail, Length: tail})
	case at.direct:
		err = f.eachFile(ctx, path, func(file *os.File) error {
			return extents(file, func(offset, length int64) {
				found.Data = append(found.Data, cache.Range{Offset: at.start + offset, Length: length})
			})
		})
	default:
		found.Data, err = f.traced(ctx, at.volume, func() error { return f.eachFile(ctx, path, readThrough) })
	}
	found.Data, found.Metadata = Merge(found.Data, 512), Merge(found.Metadata, 512)
	return found, err
}

func (f Finder) locate(path string) (place, error) {
	stack := sysfs.Host.Beneath(path)
	if node, ok := sysfs.Host.ByPath(path); ok {
		stack = node.Stack()
	}
	mount, _ := sysfs.Host.MountOf(path)
	for depth, node := range stack {
		whole := node.Whole()
		// The kernel does not say which export an NBD device has, so its size has to.
		matches := slices.DeleteFunc(slices.Clone(f.Volumes), func(v Volume) bool {
			byNBD := strings.HasPrefix(whole.Name(), "nbd") && strings.HasPrefix(v.Device, "nbd") && v.Size == whole.Size()
			return v.Device != whole.DevPath() && !byNBD
		})
		if len(matches) > 1 {
			return place{}, fmt.Errorf("%s could be on several volumes: name the right one with --volume", path)
		} else if len(matches) == 1 {
			return place{matches[0].Name, node.Start(), node.Size(), depth == 0 && slices.Contains(mapped, mount.Type)}, nil
		}
	}
	return place{}, message.Refuse("%s is not on a volume of this cache", path).Next("'ssdcached status' lists the volumes' devices")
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
			ranges = Merge(ranges, 512)
			limit = max(limit, 2*len(ranges))
		}
	})
	if finish(); err == nil && worked != nil {
		err = <-worked
	}
	if lost > 0 {
		f.Warn(fmt.Errorf("%d requests came too fast to follow, so run this again when the volume is quieter", lost))
	}
	return ranges, err
}

// walk stays on the root's mount.
func (f Finder) walk(ctx context.Context, root string, visit func(string, fs.DirEntry) error) error {
	foreign := map[string]bool{}
	for _, mount := range sysfs.Host.Mounts() {
		foreign[mount.Point] = mount.Point != root
	}
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && foreign[path] && entry.IsDir() {
			return fs.SkipDir
		} else if err == nil && !foreign[path] {
			err = visit(path, entry)
		}
		if err != nil && path == root {
			return err
		} else if err != nil {
			f.Warn(err)
		}
		return ctx.Err()
	})
}

func (f Finder) eachFile(ctx context.Context, root string, visit func(*os.File) error) error {
	return f.walk(ctx, root, func(path string, entry fs.DirEntry) error {
		if !entry.Type().IsRegular() {
			return nil
		}
		const flags = os.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK
		file, err := os.OpenFile(path, flags|unix.O_NOATIME, 0)
		if err != nil { // only a file's owner may ask for that
			if file, err = os.OpenFile(path, flags, 0); err != nil {
				return err
			}
		}
		defer file.Close()
		return visit(file)
	})
}

func (f Finder) readMetadata(ctx context.Context, root string) error {
	dir, err := os.Open(root)
	if err != nil {
		return err
	}
	defer dir.Close()
	// What the kernel remembers it does not read, and it can be made to forget only for all filesystems at once.
	_ = unix.Syncfs(int(dir.Fd()))
	if err := os.WriteFile("/proc/sys/vm/drop_caches", []byte("3"), 0); err != nil {
		f.Warn(fmt.Errorf("metadata that the kernel has in memory is missed, as its caches could not be dropped: %w", err))
	}
	readFreeSpace(dir)
	return f.walk(ctx, root, func(path string, entry fs.DirEntry) error {
		_, err := entry.Info()
		_, _ = unix.Llistxattr(path, nil)
		if entry.Type() == fs.ModeSymlink {
			_, _ = os.Readlink(path)
		}
		return err
	})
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
