package users

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// WatchMounts calls changed after each change of this namespace's mounts or of the swap list, and returns nil when
// ctx ends. Changes in quick succession may share a call. It also calls changed once the watch is in place, so that
// nothing is missed before then. An unmount shows here before the filesystem has let go of its device: see device.Claimed.
func WatchMounts(ctx context.Context, changed func()) error {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_CLOEXEC); err != nil {
		return os.NewSyscallError("pipe2", err)
	}
	defer unix.Close(ends[0])
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { unix.Close(ends[1]) })

	watched := []unix.PollFd{{Fd: int32(ends[0]), Events: unix.POLLIN}}
	const mounts, swaps = "/proc/self/mountinfo", "/proc/swaps"
	for _, path := range []string{mounts, swaps} {
		// Not package os, whose poller would take the events: the kernel reports each only once.
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if errors.Is(err, unix.ENOENT) && path == swaps { // a kernel without swap
			continue
		}
		if err != nil {
			return &fs.PathError{Op: "open", Path: path, Err: err}
		}
		defer unix.Close(fd)
		watched = append(watched, unix.PollFd{Fd: int32(fd), Events: unix.POLLPRI})
	}
	for ctx.Err() == nil {
		changed()
		_, err := unix.Poll(watched, -1)
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Poll(watched, -1)
		}
		if err != nil {
			return os.NewSyscallError("poll", err)
		}
	}
	return nil
}
