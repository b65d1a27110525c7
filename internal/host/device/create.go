package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/units"
)

// noCopyOnWrite is FS_NOCOW_FL. Without it btrfs needs new space for every overwrite of reserved space.
const noCopyOnWrite = 0x00800000

// Preallocate makes path a file of at least size bytes and reserves their space, without writing them or changing
// any byte that is there. A new file is for its owner alone.
//
// It reports sparse when the space could not be reserved: the filesystem can't do that, or the file was already
// that long and there is too little room. Such a file works until its filesystem fills up.
func Preallocate(path string, size int64) (sparse bool, err error) {
	if size <= 0 {
		return false, fmt.Errorf("%s can't be made with a size of %d bytes", path, size)
	}
	if stat, err := statStorage(path); err == nil && !isRegular(stat) {
		return false, fmt.Errorf("%s is a block device, so its size is fixed", path)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	created := err == nil
	if errors.Is(err, fs.ErrExist) {
		file, err = os.OpenFile(path, os.O_RDWR, 0)
	}
	if err != nil {
		return false, err
	}
	defer file.Close()
	if created {
		if flags, err := unix.IoctlGetUint32(int(file.Fd()), unix.FS_IOC_GETFLAGS); err == nil {
			_ = unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, int(flags|noCopyOnWrite)) // most filesystems have no such flag
		}
	}
	if sparse, err = reserve(file, size); err == nil {
		err = errors.Join(file.Sync(), SyncDir(filepath.Dir(path)))
	}
	if err != nil && created {
		os.Remove(path)
	}
	return sparse, err
}

func reserve(file *os.File, size int64) (sparse bool, _ error) {
	fd := int(file.Fd())
	var stat unix.Stat_t
	var filesystem unix.Statfs_t
	if err := errors.Join(unix.Fstat(fd, &stat), unix.Fstatfs(fd, &filesystem)); err != nil {
		return false, &fs.PathError{Op: "stat", Path: file.Name(), Err: err}
	}
	// Ask first: a reservation that fails halfway has filled the filesystem for everyone.
	free := int64(filesystem.Bavail) * int64(filesystem.Bsize) //nolint:unconvert // Bsize has 32 bits on some machines
	if missing := size - stat.Blocks*minSectorSize; filesystem.Blocks > 0 && missing > free {
		if stat.Size >= size {
			return true, nil
		}
		return false, fmt.Errorf("%s needs %v more, but its filesystem has %v free: %w", file.Name(), units.Size(missing), units.Size(free), unix.ENOSPC)
	}
	err := uninterrupted(func() error { return unix.Fallocate(fd, 0, 0, size) })
	switch {
	case errors.Is(err, errors.ErrUnsupported):
		return true, file.Truncate(max(size, stat.Size))
	case err != nil:
		return false, errors.Join(fmt.Errorf("reserve %v for %s: %w", units.Size(size), file.Name(), err), file.Truncate(stat.Size))
	}
	return false, nil
}

// SyncDir makes a directory's entries durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
