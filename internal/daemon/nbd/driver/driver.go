// Package driver attaches the kernel's NBD devices, /dev/nbdN, so that they outlive their server.
//
// A device is set up over generic netlink, with one socket and no timeout. When that socket dies, new
// requests wait for another. Those that had been sent stay in flight, and each is sent again when its
// timer next finds that the socket has changed. A timeout, or a second socket, would instead make the
// kernel hang up on a request that only waits for a disk to spin up.
//
// It needs Linux 5.14, where a device got a label (its "backend identifier") to be found by.
package driver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	prefix        = "nbd"
	retryInterval = 50 * time.Millisecond
)

var (
	// ErrNumberTaken means that another program or cache has the device.
	ErrNumberTaken = errors.New("the device number belongs to another program or cache")
	// ErrOpen means that something has the device, or one of its partitions, open.
	ErrOpen = errors.New("the device is open")
	// ErrGone means that the device has been disconnected.
	ErrGone = errors.New("the device has been disconnected")
)

// Probe says why this process can't attach devices, if it can't. It wraps fs.ErrNotExist if the driver is not loaded.
func Probe() error {
	conn, _, err := dial()
	switch _, unloaded := os.Stat("/sys/module/nbd"); {
	case err == nil:
		return conn.Close()
	case errors.Is(err, fs.ErrNotExist) && unloaded == nil:
		return errors.New("the nbd module is out of reach, as in a container")
	case errors.Is(err, fs.ErrNotExist):
		return notLoaded{}
	}
	return err
}

type notLoaded struct{}

func (notLoaded) Error() string { return "the nbd module is not loaded" }
func (notLoaded) Unwrap() error { return fs.ErrNotExist }

// Device is /dev/nbdN for as long as it has the label.
type Device struct {
	Number int
	Label  string
}

// Name is the kernel's: nbdN.
func (d Device) Name() string { return fmt.Sprint(prefix, d.Number) }

// Path is /dev/nbdN.
func (d Device) Path() string { return "/dev/" + d.Name() }

func (d Device) attribute(name string) string { return sysfs.Host.Path("sys/block", d.Name(), name) }
func (d Device) read(name string) string      { return sysfs.Host.Read("sys/block", d.Name(), name) }

// Find returns the device that has the label, served or waiting. After an error there may be one.
func Find(label string) (_ Device, found bool, _ error) {
	entries, err := os.ReadDir(sysfs.Host.Path("sys/block"))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Device{}, false, err
	}
	for _, entry := range entries {
		digits, isNBD := strings.CutPrefix(entry.Name(), prefix)
		number, err := strconv.Atoi(digits)
		if !isNBD || err != nil {
			continue
		}
		d := Device{number, label}
		if ours, err := d.hasLabel(); err != nil {
			return Device{}, false, err
		} else if ours && d.attached() {
			return d, true, nil
		}
	}
	return Device{}, false, nil
}

// hasLabel is true with an error.
func (d Device) hasLabel() (bool, error) {
	text, err := os.ReadFile(d.attribute("backend"))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) {
		return false, nil
	}
	return err != nil || string(text) == d.Label+"\n", err
}

// attached is true when it can't be told. A disconnected device keeps its label until its last user
// leaves, but refuses even a change of nothing.
func (d Device) attached() bool {
	ours, _ := d.hasLabel()
	return ours && !errors.Is(d.send(commandReconfigure, nil), unix.EINVAL)
}

// retry repeats a step for as long as it says that its failure may pass, and the context lasts.
func retry(ctx context.Context, step func() (again bool, _ error)) error {
	for {
		if again, err := step(); !again || await.Pause(ctx, retryInterval) != nil {
			return err
		}
	}
}
