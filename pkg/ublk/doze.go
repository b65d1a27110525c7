package ublk

import (
	"errors"
	"unsafe"

	"golang.org/x/sys/unix"
)

// doze waits until the ring has work, outside io_uring_enter. A wait in there counts as waiting for I/O
// while the kernel holds our tags, so an idle device would show as 100% iowait on a CPU for each queue.
//
// After any failure it returns early, which leaves the waiting to the enter that must follow.
func (r *ring) doze() {
	// Polling the ring itself would miss the completions that the kernel holds back. An eventfd hears of
	// them too, at a cost to each, and so is registered only for the wait.
	alarm, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return
	}
	defer unix.Close(alarm)
	if !r.register(registerEventfd, unsafe.Pointer(new(int32(alarm))), 1) {
		return
	}
	defer r.register(unregisterEventfd, nil, 0)

	// The kernel signals only the first of the completions that it holds back, so none may be left from before.
	if r.enter(collectOnly) != nil || r.unsubmitted() > 0 || r.hasWork() {
		return
	}
	var count [8]byte
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		_, err = unix.Read(alarm, count[:])
	}
}
