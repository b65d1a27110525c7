package ublk

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is an io_uring, used by the thread that made it.
type ring struct {
	fd              int
	shared, entries []byte
	entrySize       uint32

	sqHead, sqTail *uint32
	sqFlags        *uint32
	sqMask, queued uint32 // queued is the tail that the kernel will see next

	cqHead, cqTail *uint32
	completions    []completion
}

// newRing makes a ring with room for size submissions. Its user never has more in flight.
func newRing(size int, flags uint32) (*ring, error) {
	params := ringParams{flags: flags}
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, uintptr(size), uintptr(unsafe.Pointer(&params)), 0)
	if errno != 0 {
		return nil, explainRingSetup(errno)
	}
	r := &ring{fd: int(fd), entrySize: uint32(unsafe.Sizeof(submission{})), sqMask: params.sqEntries - 1}
	if flags&setupSQE128 != 0 {
		r.entrySize *= 2
	}

	// Since Linux 5.4 one mapping holds both the submission and the completion ring.
	const access, sharing = unix.PROT_READ | unix.PROT_WRITE, unix.MAP_SHARED | unix.MAP_POPULATE
	length := max(params.sqArray+4*params.sqEntries, params.cqes+uint32(unsafe.Sizeof(completion{}))*params.cqEntries)
	var err error
	if r.shared, err = unix.Mmap(r.fd, 0, int(length), access, sharing); err == nil {
		r.entries, err = unix.Mmap(r.fd, offsetEntries, int(params.sqEntries*r.entrySize), access, sharing)
	}
	if err != nil {
		r.close()
		return nil, fmt.Errorf("map an io_uring: %w", err)
	}
	r.sqHead, r.sqTail = at[uint32](r.shared, params.sqHead), at[uint32](r.shared, params.sqTail)
	r.sqFlags = at[uint32](r.shared, params.sqFlags)
	r.cqHead, r.cqTail = at[uint32](r.shared, params.cqHead), at[uint32](r.shared, params.cqTail)
	r.completions = unsafe.Slice(at[completion](r.shared, params.cqes), params.cqEntries)
	for i := range params.sqEntries {
		*at[uint32](r.shared, params.sqArray+4*i) = i
	}
	return r, nil
}

// push returns the next submission entry, to be overwritten whole before enter.
func (r *ring) push() *submission {
	entry := at[submission](r.entries, (r.queued&r.sqMask)*r.entrySize)
	r.queued++
	return entry
}

type waiting uint8

const (
	noWait waiting = iota
	// collectOnly takes the completions that the kernel holds back, and waits for none.
	collectOnly
	longWait
	// briefWait hides from the runtime, which would otherwise take the processor of a busy queue every
	// 10 ms and then poll for more to take. The runtime's signal to preempt ends the wait.
	briefWait
)

// enter submits what was pushed and, if asked, waits for a completion. A signal may end the wait
// early and a shortage of memory the submission, so callers loop.
func (r *ring) enter(wait waiting) error {
	atomic.StoreUint32(r.sqTail, r.queued)
	var atLeast, flags uintptr
	if wait != noWait {
		flags = enterGetEvents
	}
	if wait >= longWait {
		atLeast = 1
	}
	call := unix.Syscall6
	if wait == briefWait {
		call = unix.RawSyscall6
	}
	_, _, errno := call(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.unsubmitted()), atLeast, flags, 0, 0)
	switch errno {
	case 0, unix.EINTR, unix.EAGAIN, unix.EBUSY, unix.ENOMEM:
		return nil
	}
	return fmt.Errorf("io_uring_enter: %w", errno)
}

// submit hands over all that was pushed, and collects nothing.
func (r *ring) submit() error {
	for r.unsubmitted() > 0 {
		if err := r.enter(noWait); err != nil {
			return err
		}
	}
	return nil
}

func (r *ring) unsubmitted() uint32 { return r.queued - atomic.LoadUint32(r.sqHead) }

// hasWork reports whether there is a completion, or the kernel holds one back until the next wait.
func (r *ring) hasWork() bool {
	return atomic.LoadUint32(r.sqFlags)&sqTaskrun != 0 || *r.cqHead != atomic.LoadUint32(r.cqTail)
}

func (r *ring) pop() (c completion, ok bool) {
	head := *r.cqHead
	if head == atomic.LoadUint32(r.cqTail) {
		return c, false
	}
	c = r.completions[head&uint32(len(r.completions)-1)]
	atomic.StoreUint32(r.cqHead, head+1)
	return c, true
}

// registerBuffer pins memory as the ring's buffer 0, which spares the kernel doing so for each transfer.
func (r *ring) registerBuffer(memory []byte) bool {
	vector := unix.Iovec{Base: &memory[0]}
	vector.SetLen(len(memory))
	return r.register(registerBuffers, unsafe.Pointer(&vector), 1)
}

func (r *ring) register(what uintptr, argument unsafe.Pointer, count uintptr) bool {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_REGISTER, uintptr(r.fd), what, uintptr(argument), count, 0, 0)
	return errno == 0
}

func (r *ring) close() {
	unmap(r.entries)
	unmap(r.shared)
	_ = unix.Close(r.fd)
}

func explainRingSetup(err error) error {
	switch {
	case errors.Is(err, unix.EPERM), errors.Is(err, unix.ENOSYS):
		return fmt.Errorf("%w: io_uring is switched off (%w); run 'sysctl kernel.io_uring_disabled=1', which allows it to root, "+
			"or in a container allow the io_uring system calls", ErrUnavailable, err)
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("%w: this kernel's io_uring is too old (%w); Linux 6.1 or later is needed", ErrUnavailable, err)
	}
	return fmt.Errorf("io_uring_setup: %w", err)
}

// allocate returns page-aligned memory that Go neither moves nor frees, as the kernel needs.
func allocate(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("allocate %d bytes: %w", size, err)
	}
	return memory, nil
}

func unmap(memory []byte) {
	if memory != nil {
		_ = unix.Munmap(memory)
	}
}

func at[T any](memory []byte, offset uint32) *T { return (*T)(unsafe.Pointer(&memory[offset])) }

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

func address(memory []byte) uint64 { return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(memory)))) }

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
