package watcher

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// view is a private mount of a filesystem, for a moment's work. It changes no time of access and shows no other mount.
//
// It does not make the user's mount busy: an unmount succeeds, and is completed as the view closes. That would be
// a lie if there were writes left to flush. So the view holds the user's mount as well, until allowUnmount.
type view struct {
	root  int    // an open directory
	base  string // its path within the filesystem
	mount int
	held  int
}

var errHidden = errors.New("its mounts are hidden or gone")

func (f *filesystem) enter() (*view, error) {
	widest := slices.SortedStableFunc(slices.Values(*f.mounts.Load()), func(a, b sysfs.Mount) int { return cmp.Compare(len(a.Root), len(b.Root)) })
	for _, m := range widest {
		held, err := unix.Open(m.Point, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		var stat unix.Statx_t
		v := &view{root: -1, base: m.Root, mount: -1, held: held}
		if unix.Statx(held, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &stat) != nil || stat.Mnt_id != uint64(m.ID) {
			v.close()
			continue
		}
		if err := v.open(m); err != nil {
			v.close()
			return nil, err
		}
		return v, nil
	}
	return nil, errHidden
}

func (v *view) open(m sysfs.Mount) (err error) {
	if m.Type == "btrfs" && m.Root != "/" { // fanotify takes no subvolume
		v.base = "/"
		v.mount, err = mountTopLevel(m)
	} else {
		v.mount, err = unix.OpenTree(v.held, "", unix.AT_EMPTY_PATH|unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	}
	if err == nil {
		err = unix.MountSetattr(v.mount, "", unix.AT_EMPTY_PATH, &unix.MountAttr{
			Attr_set: unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NODEV | unix.MOUNT_ATTR_NOATIME, Attr_clr: unix.MOUNT_ATTR__ATIME, Propagation: unix.MS_PRIVATE,
		})
	}
	if err == nil {
		v.root, err = unix.Openat(v.mount, ".", unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return fmt.Errorf("a private mount of it can't be made: %w", err)
	}
	return nil
}

// mountTopLevel joins a btrfs that is held, so it mounts no device and changes no option.
func mountTopLevel(m sysfs.Mount) (int, error) {
	const topLevel = "5"
	config, err := unix.Fsopen("btrfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(config)
	// The path in the table may lead to another device by now, which must not be mounted.
	if node, found := sysfs.Host.ByPath(m.Source); !found {
		return -1, errHidden
	} else if uuid, _ := sysfs.Host.Btrfs(node); uuid == "" {
		return -1, errHidden
	}
	err = cmp.Or(unix.FsconfigSetString(config, "source", m.Source), unix.FsconfigSetString(config, "subvolid", topLevel))
	if err == nil { // btrfs makes a read-only filesystem writable for a mount without this, and leaves a writable one as it is
		err = unix.FsconfigSetFlag(config, "ro")
	}
	if err == nil {
		err = unix.FsconfigCreate(config)
	}
	if err != nil {
		return -1, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
}

func closeOnce(fd *int) {
	if *fd >= 0 {
		_ = unix.Close(*fd)
		*fd = -1
	}
}

func (v *view) allowUnmount() { closeOnce(&v.held) }

func (v *view) close() {
	v.allowUnmount()
	closeOnce(&v.root)
	closeOnce(&v.mount)
}

// nameOf finds a file's path in the view. The kernel remembers a directory that has just been used, and so reads nothing.
func (v *view) nameOf(file fileID) (string, error) {
	fd, err := unix.OpenByHandleAt(v.root, unix.NewFileHandle(file.dir.kind, []byte(file.dir.bytes)), unix.O_PATH|unix.O_CLOEXEC)
	if err != nil {
		return "", err
	}
	defer unix.Close(fd)
	dir, err := os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	return path.Join(".", dir, file.name), err
}

// outside gives the path by which users reach a name in the view, or failing that its path within the filesystem.
func (v *view) outside(name string, mounts []sysfs.Mount) string {
	name = path.Join(v.base, name)
	for _, m := range mounts {
		if sysfs.Within(name, m.Root) {
			return path.Join(m.Point, name[len(m.Root):])
		}
	}
	return name
}

// inside is the reverse of outside, for a path on the given mount.
func (v *view) inside(name string, m sysfs.Mount) (string, bool) {
	inner, err := filepath.Rel(v.base, path.Join(m.Root, name[len(m.Point):]))
	return inner, err == nil && filepath.IsLocal(inner)
}
