package device

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A goroutine in a system call keeps its processor until the runtime's monitor notices, for up to 20 ms.
// A few requests to a slow disk could so hold every processor, with hits waiting behind them. The
// runtime has a way to say that a call will block, and keeps it for outside use: go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// blockingCall has the form of preadv and pwritev, which is the same on every architecture.
//
//go:nosplit
//go:norace
func blockingCall(trap uintptr, fd int, vector *unix.Iovec, offset int64) (uintptr, syscall.Errno) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(vector)), 1, uintptr(offset), uintptr(offset>>32), 0)
	exitsyscall()
	return n, errno
}

func slowTransfer(trap uintptr, fd int, p []byte, offset int64) (int, error) {
	vector := unix.Iovec{Base: unsafe.SliceData(p)}
	vector.SetLen(len(p))
	n, errno := blockingCall(trap, fd, &vector, offset)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func (f *File) pread(p []byte, offset int64) (int, error) {
	if f.slow {
		return slowTransfer(unix.SYS_PREADV, f.fd, p, offset)
	}
	return unix.Pread(f.fd, p, offset)
}

func (f *File) pwrite(p []byte, offset int64) (int, error) {
	if f.slow {
		return slowTransfer(unix.SYS_PWRITEV, f.fd, p, offset)
	}
	return unix.Pwrite(f.fd, p, offset)
}
