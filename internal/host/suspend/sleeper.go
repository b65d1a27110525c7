package suspend

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/gosched"
)

// writeCalls take the descriptor as their first argument.
var writeCalls = []uint64{unix.SYS_WRITE, unix.SYS_WRITEV, unix.SYS_PWRITE64, unix.SYS_PWRITEV, unix.SYS_PWRITEV2}

// syscallStop is the signal that a tracee seems to get on its way into and out of a system call.
const syscallStop = unix.SIGTRAP | 0x80

// syscallInfo is struct ptrace_syscall_info, as it is on entry to a call.
type syscallInfo struct {
	op        uint8
	_         [23]byte
	number    uint64
	arguments [6]uint64
}

// opensToRead reports whether a thread that waits in an open surely won't write. That is all but root's.
func opensToRead(thread int) bool {
	// The kernel says "running" until the thread has lain down to wait. Following such a reader is harmless.
	call := strings.Fields(readProc(thread, "syscall"))
	if len(call) < 4 || call[0] != strconv.Itoa(unix.SYS_OPENAT) {
		return false
	}
	flags, err := strconv.ParseUint(call[3], 0, 64)
	return err == nil && flags&unix.O_ACCMODE == unix.O_RDONLY
}

// sleeper is a thread that may write to the file that suspends the machine.
type sleeper struct {
	thread int
	file   fs.FileInfo
}

// follow traces a thread that is about to open a file, in the background and until it has closed it. Each
// write to the file waits for prepare, whose result is called when the write has returned.
func follow(thread int, file fs.FileInfo, prepare func() (resume func())) error {
	attached := make(chan error)
	gosched.OnOwnThread(func() { // its end is what detaches
		err := seize(thread, unix.PTRACE_O_TRACESYSGOOD)
		if attached <- err; err == nil {
			sleeper{thread, file}.trace(prepare)
		}
	})
	if err := <-attached; err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("follow process %d, which needs CAP_SYS_PTRACE and the ptrace call: %w", thread, err)
	}
	return nil
}

// seize has a thread stop at its next chance, for as long as the calling thread lives. Its parent is not told.
func seize(thread int, options uintptr) error {
	if _, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SEIZE, uintptr(thread), 0, options, 0, 0); errno != 0 {
		return errno
	}
	return unix.PtraceInterrupt(thread)
}

func (s sleeper) trace(prepare func() (resume func())) {
	for resume := func() {}; ; {
		var status unix.WaitStatus
		_, err := unix.Wait4(s.thread, &status, unix.WALL, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		resume()
		resume = func() {}
		if err != nil || !status.Stopped() {
			return
		}
		var deliver unix.Signal
		switch signal := status.StopSignal(); {
		case signal == syscallStop && s.aboutToWrite():
			resume = prepare()
		case signal == syscallStop:
			if !s.mayWrite() {
				return
			}
		case status>>16 != unix.PTRACE_EVENT_STOP:
			deliver = signal
		case signal != unix.SIGTRAP: // job control, which holds only for a thread that is let go
			return
		}
		_ = unix.PtraceSyscall(s.thread, int(deliver)) // if it was killed, the wait tells
	}
}

func (s sleeper) aboutToWrite() bool {
	var call syscallInfo
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(s.thread), unsafe.Sizeof(call), uintptr(unsafe.Pointer(&call)), 0, 0)
	return errno == 0 && call.op == unix.PTRACE_SYSCALL_INFO_ENTRY && slices.Contains(writeCalls, call.number) &&
		s.writesThrough(fmt.Sprintf("/proc/%d/fd/%d", s.thread, int32(call.arguments[0])))
}

func (s sleeper) mayWrite() bool { return slices.ContainsFunc(descriptors(s.thread), s.writesThrough) }

// writesThrough takes a descriptor's link in /proc, whose own mode says how the file was opened.
func (s sleeper) writesThrough(link string) bool {
	if own, err := os.Lstat(link); err != nil || own.Mode()&0o200 == 0 {
		return false
	}
	file, err := os.Stat(link)
	return err == nil && os.SameFile(file, s.file)
}
