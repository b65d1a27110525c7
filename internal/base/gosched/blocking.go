// Package gosched fits Go's scheduler to a process that mostly waits for devices.
//
// An ordinary system call keeps its processor until the runtime's monitor notices, so a few requests
// to a slow disk could hold them all, with hits waiting behind. The calls here give theirs up at once.
// The package relies on details of the runtime, which its tests check.
package gosched

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The runtime keeps these two for outside use: go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// blocking and its callers must not grow the stack, as that would move what the arguments point at.
//
//go:nosplit
//go:norace
func blocking(trap, a1, a2, a3, a4, a5, a6 uintptr) (uintptr, syscall.Errno) {
	entersyscallblock()
	result, _, errno := syscall.RawSyscall6(trap, a1, a2, a3, a4, a5, a6)
	exitsyscall()
	return result, errno
}

// Transfer is SYS_PREADV2 or SYS_PWRITEV2, whose form is the same on every architecture.
//
//go:nosplit
//go:norace
func Transfer(trap uintptr, fd int, vector *unix.Iovec, offset int64, flags uintptr) (int, syscall.Errno) {
	n, errno := blocking(trap, uintptr(fd), uintptr(unsafe.Pointer(vector)), 1, uintptr(offset), uintptr(offset>>32), flags)
	runtime.KeepAlive(vector)
	return int(n), errno
}

// Ioctl sends a request whose argument is a pointer.
//
//go:nosplit
//go:norace
func Ioctl(fd int, request uintptr, argument unsafe.Pointer) syscall.Errno {
	_, errno := blocking(unix.SYS_IOCTL, uintptr(fd), request, uintptr(argument), 0, 0, 0)
	runtime.KeepAlive(argument)
	return errno
}

// Fdatasync flushes a file or device.
func Fdatasync(fd int) syscall.Errno {
	_, errno := blocking(unix.SYS_FDATASYNC, uintptr(fd), 0, 0, 0, 0, 0)
	return errno
}
