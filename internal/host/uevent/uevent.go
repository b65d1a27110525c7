// Package uevent listens to the kernel's announcements of block devices that come, go and change.
package uevent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/mdlayher/socket"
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

	Action string // add, remove, change and others
	Name   string // under /dev, such as sda1
}

// Listener receives events. Create it before the first scan of devices, so that none falls between the two.
type Listener struct {
	conn   *socket.Conn
	closed atomic.Bool
}

// Listen needs no privilege.
func Listen() (*Listener, error) {
	conn, err := socket.Socket(unix.AF_NETLINK, unix.SOCK_RAW, unix.NETLINK_KOBJECT_UEVENT, "uevents", nil)
	if err != nil {
		return nil, fmt.Errorf("listen for uevents: %w", err)
	}
	_ = conn.SetReadBuffer(receiveBuffer) // a small buffer only means more rescans
	if err := errors.Join(
		conn.SetsockoptInt(unix.SOL_SOCKET, unix.SO_PASSCRED, 1),
		conn.Bind(&unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: kernelGroup}),
	); err != nil {
		conn.Close()
		return nil, fmt.Errorf("listen for uevents: %w", err)
	}
	return &Listener{conn: conn}, nil
}

// Close ends a Next in progress, with fs.ErrClosed.
func (l *Listener) Close() error {
	l.closed.Store(true)
	return l.conn.Close()
}

// Next waits for the next event of a block device.
func (l *Listener) Next() (Event, error) {
	data, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(unix.SizeofUcred))
	for {
		n, controlLength, flags, from, err := l.conn.Recvmsg(context.Background(), data, control, 0)
		if l.closed.Load() {
			return Event{}, fs.ErrClosed
		}
		r := received{data[:max(n, 0)], control[:controlLength], flags, from, err}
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
	if !complete || properties["SUBSYSTEM"] != "block" || action == "" || items[0] != action+"@"+properties["DEVPATH"] || !filepath.IsLocal(name) {
		return Event{}, false
	}
	return Event{Action: action, Name: name}, true
}
