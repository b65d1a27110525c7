package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strconv"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// forEver is how many seconds a request waits for a new socket. The kernel keeps ticks in a long,
	// so this is 136 years, or where that has 32 bits, the 23 days that fit at 1000 ticks a second.
	forEver = 1<<32 + 2_000_000

	// A request's timer, in milliseconds. It bounds the delay of those that were in flight when a
	// server died, but each time it runs out the kernel logs a "possible stuck request".
	shortTimer   = "5000"
	defaultTimer = "30000"

	// A free device is busy while udev looks at it, and a dead server's socket takes a moment to close.
	numberPatience = 5 * time.Second
	socketPatience = 30 * time.Second
)

// Shape is what a device looks like to its users.
type Shape struct {
	Size       int64
	SectorSize int
	// Flags are the protocol's transmission flags.
	Flags uint16
}

// Connect sets up a free device, and returns the socket on which its requests arrive. Serve that, and call Start.
func (d Device) Connect(ctx context.Context, shape Shape) (conn net.Conn, _ error) {
	ctx, cancel := context.WithTimeout(ctx, numberPatience)
	defer cancel()
	err := retry(ctx, func() (again bool, err error) {
		if d.read("pid") != "" {
			return false, unix.EBUSY
		}
		conn, err = handOver(func(fd int) error {
			return d.send(commandConnect, func(attributes *netlink.AttributeEncoder) {
				attributes.Uint64(attrSize, uint64(shape.Size))
				attributes.Uint64(attrSectorSize, uint64(shape.SectorSize))
				attributes.Uint64(attrServerFlags, uint64(shape.Flags))
				attributes.Uint64(attrClientFlags, 0)
				attributes.Uint64(attrTimeout, 0)
				attributes.Uint64(attrDeadTimeout, forEver)
				addSocket(attributes, fd)
			})
		})
		return errors.Is(err, unix.EBUSY) || errors.Is(err, unix.EEXIST), err
	})
	if errors.Is(err, unix.EBUSY) {
		err = ErrNumberTaken
	} else if err == nil {
		if err = d.checkNew(); err != nil {
			err = errors.Join(err, conn.Close(), d.send(commandDisconnect, nil))
		}
	}
	if err != nil {
		return nil, fmt.Errorf("attach %s: %w", d.Path(), err)
	}
	return conn, nil
}

func (d Device) checkNew() error {
	if d.read("backend") != d.Label {
		return errors.New("it could not be found again after a restart; that needs /sys, and Linux 5.14 or later")
	}
	var node unix.Stat_t
	if err := unix.Stat(d.Path(), &node); err != nil {
		return fmt.Errorf("it has no node in /dev: %w", err)
	}
	if node.Mode&unix.S_IFMT != unix.S_IFBLK || fmt.Sprintf("%d:%d", unix.Major(node.Rdev), unix.Minor(node.Rdev)) != d.read("dev") {
		return errors.New("another file has its name; move that away")
	}
	return nil
}

// Reconnect gives a device whose socket has died a new one. Its users go on where they were. It may be smaller than the shape: see Grow.
func (d Device) Reconnect(ctx context.Context, shape Shape) (conn net.Conn, _ error) {
	// The size is not sent: to change it the kernel would wait for the requests that wait for us.
	size := d.Size()
	sectorSize, _ := strconv.Atoi(d.read("queue/logical_block_size"))
	if !d.attached() {
		return nil, fmt.Errorf("%s: %w", d.Path(), ErrGone)
	} else if size > shape.Size || sectorSize != shape.SectorSize {
		return nil, fmt.Errorf("cannot take over %s: it has %d bytes in sectors of %d, not %d in sectors of %d",
			d.Path(), size, sectorSize, shape.Size, shape.SectorSize)
	}
	ctx, cancel := context.WithTimeout(ctx, socketPatience)
	defer cancel()
	err := retry(ctx, func() (again bool, err error) {
		conn, err = handOver(func(fd int) error {
			return d.send(commandReconfigure, func(attributes *netlink.AttributeEncoder) {
				attributes.Uint64(attrClientFlags, 0) // a server may have died in the middle of Release
				addSocket(attributes, fd)
			})
		})
		return errors.Is(err, errDropped), err
	})
	if err != nil {
		return nil, fmt.Errorf("take over %s: %w", d.Path(), err)
	}
	return conn, nil
}

// Start makes the partitions of a device that is being served appear. The kernel reads them at the
// first open, which is left to a child: a process that is killed while it waits for itself never ends.
func (d Device) Start(ctx context.Context) error {
	if d.Started() {
		return nil
	}
	// The scheduler goes too, which also waits for requests. With one, a half-sent request can come
	// back under another tag up to Linux 6.12 at least, and its reply is then taken for another's.
	child := exec.Command("/bin/sh", "-c", `echo none >"$1"; : <"$0"`, d.Path(), d.attribute("queue/scheduler"))
	return within(ctx, func() error {
		if err := child.Run(); err != nil {
			return err
		}
		return d.setTimer(shortTimer)
	})
}

// within stops waiting for a job when the context ends. The job goes on.
func within(ctx context.Context, job func() error) error {
	ended := make(chan error, 1)
	go func() { ended <- job() }()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Started reports whether Start has succeeded, in any process. Until then, opening the device waits for a server.
func (d Device) Started() bool {
	timer := d.read("queue/io_timeout")
	return timer != "" && timer != defaultTimer
}

func (d Device) setTimer(milliseconds string) error {
	return os.WriteFile(d.attribute("queue/io_timeout"), []byte(milliseconds), 0)
}
