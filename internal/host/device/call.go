package device

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/gosched"
)

func (f *File) transfer(trap uintptr, p []byte, offset int64, flags uintptr) (int, error) {
	vector := unix.Iovec{Base: unsafe.SliceData(p)}
	vector.SetLen(len(p))
	n, errno := gosched.Transfer(trap, f.fd, &vector, offset, flags)
	return n, failure(errno)
}

func (f *File) fdatasync() error { return failure(gosched.Fdatasync(f.fd)) }

func (f *File) rangeIoctl(request uintptr, offset, length int64) error {
	return failure(gosched.Ioctl(f.fd, request, unsafe.Pointer(&[2]int64{offset, length})))
}

func failure(errno unix.Errno) error {
	if errno != 0 {
		return errno
	}
	return nil
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
