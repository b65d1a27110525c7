// Package sole asks the kernel whether anyone else has a block device open.
//
// An exclusive open notices only other exclusive ones, and /proc does not show every holder: not a
// descriptor on its way through a socket, a mapping, or a process in an outer pid namespace. No call
// gives the count of openers. But when that count has been zero, the kernel has dropped the device's
// page cache and resets its soft block size, and both can be seen.
package sole

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Open claims a block device, and fails with EBUSY if anyone else has it or a partition open. It sends no I/O.
//
// Where the kernel can't be asked, only claims are noticed: before Linux 6.5, without CAP_SYS_ADMIN, and
// before 6.15 for sectors as large as a page.
func Open(path string) (fd int, err error) {
	// Pages that a partition scan has left go with this close.
	if fd, err = claim(path); err != nil {
		return -1, err
	}
	_ = unix.Close(fd)

	if fd, err = claim(path); err != nil {
		return -1, err
	}
	usual, marked, err := mark(fd)
	if err == nil && marked == 0 {
		return fd, nil
	}
	_ = unix.Close(fd)
	if err != nil {
		return -1, err
	}

	if fd, err = claim(path); err != nil {
		return -1, err
	}
	size, err := unix.IoctlGetUint32(fd, unix.BLKBSZGET)
	if err == nil && size == marked {
		_, _ = resize(fd, usual) // the other size only costs speed
		err = unix.EBUSY
	}
	if err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// claim opens for reading, because udev probes a device whenever a writable descriptor of it is closed.
func claim(path string) (int, error) {
	for {
		if fd, err := unix.Open(path, unix.O_RDONLY|unix.O_EXCL|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); !errors.Is(err, unix.EINTR) {
			return fd, err
		}
	}
}

// mark gives the device another soft block size than the one that it has. That is 0 if there is none to be had.
func mark(fd int) (usual, marked uint32, err error) {
	if usual, err = unix.IoctlGetUint32(fd, unix.BLKBSZGET); err != nil {
		return 0, 0, err
	}
	for _, size := range []uint32{usual / 2, usual * 2} {
		if done, err := resize(fd, size); done || err != nil {
			return usual, size, err
		}
	}
	return usual, 0, nil
}

// resize sets the soft block size. That drops the page cache, so it is done only while that is seen to be empty.
func resize(fd int, size uint32) (done bool, _ error) {
	var pages unix.Cachestat_t
	if unix.Cachestat(uint(fd), &unix.CachestatRange{}, &pages, 0) != nil {
		return false, nil
	}
	if pages.Cache > 0 {
		return false, unix.EBUSY
	}
	return unix.IoctlSetPointerInt(fd, unix.BLKBSZSET, int(size)) == nil, nil
}
