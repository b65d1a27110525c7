package driver

import (
	"errors"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// socketBuffer lets the kernel send most requests without waiting. A signal that interrupts such a
// wait leaves half a request behind, which the driver does not always recover from.
const socketBuffer = 2 << 20

var errDropped = errors.New("the kernel takes the old connection for alive")

// handOver makes a pair of sockets, lets give pass one to the kernel, and returns the other.
func handOver(give func(fd int) error) (net.Conn, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	for _, fd := range pair {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer) // as much as is allowed
		}
	}
	// All that can fail comes first, so that the kernel is never left with a socket that nobody serves.
	ours := os.NewFile(uintptr(pair[0]), "nbd")
	defer ours.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		_ = unix.Close(pair[1])
		return nil, err
	}
	err = give(pair[1])
	_ = unix.Close(pair[1])
	// The kernel reports success for a socket that it has no use for, and closes it.
	if err == nil && hungUp(pair[0]) {
		err = errDropped
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func hungUp(fd int) bool {
	state := []unix.PollFd{{Fd: int32(fd)}}
	_, err := unix.Poll(state, 0)
	return err == nil && state[0].Revents&unix.POLLHUP != 0
}
