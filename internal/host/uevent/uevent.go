// Package uevent listens to the kernel's announcements of block devices that come, go and change.
package uevent

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// kernelGroup has the kernel's own events. They arrive with or without udev, but before udev has made the
	// links under /dev/disk.
	kernelGroup = 1

	maxMessage    = 8 << 10 // the kernel's limit is 2 KiB of properties, after the header
	receiveBuffer = 8 << 20 // a bound, not an allocation
)

// Event is news of a block device. Treat it as a hint to look again: the device may have changed since.
type Event struct {
	// Rescan means that events were lost, so any device may have changed. The other fields are then empty.
	Rescan bool

	Action       string // add, remove, change and others
	Name         string // under /dev, such as sda1
	Major, Minor uint32
	Partition    bool
}

// Listener receives events. Create it before the first scan of devices, so that none falls between the two.
type Listener struct {
	file   *os.File
	conn   syscall.RawConn
	closed atomic.Bool
}

// Listen needs no privilege.
func Listen() (*Listener, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_KOBJECT_UEVENT)
	if err != nil {
		return nil, fmt.Errorf("listen for uevents: %w", err)
	}
	l := &Listener{file: os.NewFile(uintptr(fd), "uevents")}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) // a small buffer only means more rescans
	}
	l.conn, err = l.file.SyscallConn()
	if err := errors.Join(err,
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PASSCRED, 1),
		unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup}),
	); err != nil {
		l.Close()
		return nil, fmt.Errorf("listen for uevents: %w", err)
	}
	return l, nil
}

// Close ends a Next in progress, with fs.ErrClosed.
func (l *Listener) Close() error {
	l.closed.Store(true)
	return l.file.Close()
}

// Next waits for the next event of a block device.
func (l *Listener) Next() (Event, error) {
	data, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	for {
		var r received
		err := l.conn.Read(func(fd uintptr) bool {
			var n, controlLength int
			n, controlLength, r.flags, r.from, r.err = unix.Recvmsg(int(fd), data, control, 0)
			r.data, r.control = data[:max(n, 0)], control[:controlLength]
			return !errors.Is(r.err, unix.EAGAIN)
		})
		if l.closed.Load() {
			return Event{}, fs.ErrClosed
		}
		if err != nil {
			return Event{}, err
		}
		if event, ok, err := r.event(); ok || err != nil {
			return event, err
		}
	}
}

// received is the outcome of one recvmsg.
type received struct {
	data, control []byte
	flags         int
	from          unix.Sockaddr
	err           error
}

func (r received) event() (_ Event, ok bool, _ error) {
	switch {
	case errors.Is(r.err, unix.ENOBUFS):
		return Event{Rescan: true}, true, nil
	case errors.Is(r.err, unix.EINTR):
		return Event{}, false, nil
	case r.err != nil:
		return Event{}, false, fmt.Errorf("receive a uevent: %w", r.err)
	case !r.fromKernel():
		return Event{}, false, nil
	case r.flags&unix.MSG_TRUNC != 0:
		return Event{Rescan: true}, true, nil
	}
	event, ok := parse(r.data)
	return event, ok, nil
}

// fromKernel is true for a broadcast from port 0, which no process can have, with root's credentials.
func (r received) fromKernel() bool {
	sender, ok := r.from.(*unix.SockaddrNetlink)
	if !ok || sender.Pid != 0 || sender.Groups != kernelGroup {
		return false
	}
	messages, err := unix.ParseSocketControlMessage(r.control)
	if err != nil || len(messages) == 0 || len(messages[0].Data) < unix.SizeofUcred {
		return false
	}
	credentials, err := unix.ParseUnixCredentials(&messages[0])
	return err == nil && credentials.Uid == 0
}

// parse reads "action@devpath" and the KEY=value items after it, each ended by a NUL.
// It reports false for a damaged message, and for any other subsystem's.
func parse(message []byte) (Event, bool) {
	message, complete := bytes.CutSuffix(message, []byte{0})
	items := strings.Split(string(message), "\x00")
	properties := map[string]string{}
	for _, item := range items[1:] {
		key, value, _ := strings.Cut(item, "=")
		properties[key] = value
	}
	action, name := properties["ACTION"], properties["DEVNAME"]
	major, majorErr := strconv.ParseUint(properties["MAJOR"], 10, 32)
	minor, minorErr := strconv.ParseUint(properties["MINOR"], 10, 32)
	if !complete || properties["SUBSYSTEM"] != "block" || action == "" || items[0] != action+"@"+properties["DEVPATH"] ||
		!filepath.IsLocal(name) || majorErr != nil || minorErr != nil {
		return Event{}, false
	}
	return Event{Action: action, Name: name, Major: uint32(major), Minor: uint32(minor), Partition: properties["DEVTYPE"] == "partition"}, true
}
