// Package tree walks a part of a mounted filesystem, to read its metadata or to find its contents.
// It keeps no descriptor from one look-up to the next, and its memory follows the depth of the tree alone.
package tree

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/extents"
)

// Tree is a file, or a directory with all that is under it on the same mount.
type Tree struct {
	// Root gives an open directory, which is good until the next call. It may wait. Its error ends the walk.
	Root func() (fd int, _ error)
	// Start is relative to that directory, as are the paths that a walk gives.
	Start string
	// Skipped, unless nil, hears of what could not be looked at.
	Skipped func(error)
}

// Open opens a file or directory beneath a root, to read. It follows no link and enters no other mount.
func Open(root int, name string) (fd int, err error) {
	how := unix.OpenHow{
		Flags:   unix.O_RDONLY | unix.O_NONBLOCK | unix.O_CLOEXEC | unix.O_NOATIME,
		Resolve: unix.RESOLVE_BENEATH | unix.RESOLVE_NO_SYMLINKS | unix.RESOLVE_NO_XDEV,
	}
	if fd, err = unix.Openat2(root, name, &how); errors.Is(err, unix.EPERM) { // only a file's owner may spare its time of access
		how.Flags &^= unix.O_NOATIME
		fd, err = unix.Openat2(root, name, &how)
	}
	return fd, err
}

// With opens a file for the length of a call.
func With(root int, name string, use func(fd int) error) error {
	fd, err := Open(root, name)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return use(fd)
}

// Visitor looks at one entry. Its error is that entry's alone.
type Visitor func(root int, name string, stat *unix.Stat_t) error

// Walk visits each directory before what is in it. It fails if the start can't be looked at.
func (t Tree) Walk(visit Visitor) error { return t.walk(t.Start, visit) }

func (t Tree) walk(name string, visit Visitor) error {
	root, err := t.Root()
	if err != nil {
		return err
	}
	var stat unix.Stat_t
	if err = unix.Fstatat(root, name, &stat, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT); err == nil {
		err = visit(root, name, &stat)
	}
	for at := int64(0); err == nil && stat.Mode&unix.S_IFMT == unix.S_IFDIR; {
		var names []string
		if root, err = t.Root(); err != nil {
			return err
		}
		if names, at, err = List(root, name, at); errors.Is(err, io.EOF) {
			return nil
		}
		for _, entry := range names {
			if err := t.walk(path.Join(name, entry), visit); err != nil {
				return err
			}
		}
	}
	switch {
	case err != nil && name == t.Start:
		return &fs.PathError{Op: "look at", Path: name, Err: err}
	case err != nil && t.Skipped != nil && !errors.Is(err, unix.EXDEV) && !errors.Is(err, unix.ENOENT):
		t.Skipped(&fs.PathError{Op: "look at", Path: name, Err: err})
	}
	return nil
}

// List gives some of a directory's names, from a position on, and the next position. At the end it fails with io.EOF.
func List(root int, dir string, at int64) (names []string, next int64, err error) {
	err = With(root, dir, func(fd int) error {
		if _, err := unix.Seek(fd, at, io.SeekStart); err != nil {
			return err
		}
		buffer := make([]byte, 16<<10)
		n, err := unix.Getdents(fd, buffer)
		if err != nil {
			return err
		} else if n == 0 {
			return io.EOF
		}
		_, _, names = unix.ParseDirent(buffer[:n], -1, nil)
		next, err = unix.Seek(fd, 0, io.SeekCurrent)
		return err
	})
	return names, next, err
}

// Contents finds the files' places, each list in order. seeDir, unless nil, sees each directory before it is read.
func (t Tree) Contents(m *extents.Map, seeDir func(root int, name string)) (extents.Places, error) {
	places, limit := extents.Places{}, 1<<12
	merge := func(from int) {
		for volume, ranges := range places {
			if len(ranges) > from {
				places[volume] = extents.Merge(ranges, 512)
				limit = max(limit, 2*len(places[volume]))
			}
		}
	}
	err := t.Walk(func(root int, name string, stat *unix.Stat_t) error {
		if kind := stat.Mode & unix.S_IFMT; kind == unix.S_IFREG {
			defer merge(limit)
			return With(root, name, func(fd int) error { return m.File(fd, true, places) })
		} else if kind == unix.S_IFDIR && seeDir != nil {
			seeDir(root, name)
		}
		return nil
	})
	merge(0)
	return places, err
}

// Metadata has the kernel read all that a listing, a look at a file or its deletion would need. What the kernel
// remembers it does not read, so those places that can be told go to keep. The map may be nil.
func (t Tree) Metadata(m *extents.Map, keep func(extents.Places) error) error {
	// An inode holds so many extents itself, and a file of no more blocks has no tree of them.
	const inInode, sectorsPerBlock = 4, 8
	if m != nil {
		if all, err := m.Metadata(t.Root, keep); all || err != nil {
			return err
		}
	}
	directories, root := extents.Places{}, t.Root
	t.Root = func() (int, error) {
		for _, ranges := range directories {
			if len(ranges) >= 64 {
				if err := keep(directories); err != nil {
					return 0, err
				}
				directories = extents.Places{}
				break
			}
		}
		return root()
	}
	err := t.Walk(func(root int, name string, stat *unix.Stat_t) error {
		_, _ = unix.Llistxattr(fmt.Sprintf("/proc/self/fd/%d/%s", root, name), nil) // most have none
		switch kind := stat.Mode & unix.S_IFMT; {
		case kind == unix.S_IFLNK:
			_, err := unix.Readlinkat(root, name, make([]byte, 1))
			return err
		case m == nil:
		case kind == unix.S_IFDIR:
			_ = With(root, name, func(fd int) error { return m.File(fd, false, directories) }) // XFS maps no directory
		case kind == unix.S_IFREG && stat.Blocks > inInode*sectorsPerBlock:
			return With(root, name, func(fd int) error { return m.File(fd, false, extents.Places{}) })
		}
		return nil
	})
	if err != nil {
		return err
	}
	return keep(directories)
}
