package driver

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/mdlayher/netlink"
)

// closePatience lets udev finish a look at the device.
const closePatience = time.Second

// Release disconnects the device unless it is open, and otherwise returns ErrOpen. The kernel counts
// the users, so none is missed: it is told to disconnect at the last close, and we then close.
func (d Device) Release(ctx context.Context) error {
	file, err := os.Open(d.Path())
	if err != nil {
		return err
	}
	err = d.setClientFlags(disconnectOnClose)
	_ = file.Close()
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, closePatience)
		defer cancel()
		if retry(ctx, d.stillLabelled) != nil {
			err = errors.Join(ErrOpen, d.setClientFlags(0))
		}
	}
	if err != nil && d.attached() {
		return fmt.Errorf("disconnect %s: %w", d.Path(), err)
	}
	d.tidy()
	return nil
}

func (d Device) stillLabelled() (bool, error) {
	if ours, _ := d.hasLabel(); ours {
		return true, ErrOpen
	}
	return false, nil
}

func (d Device) setClientFlags(flags uint64) error {
	return d.send(commandReconfigure, func(attributes *netlink.AttributeEncoder) { attributes.Uint64(attrClientFlags, flags) })
}

// Disconnect fails the requests that wait for the device, and all later ones. It does not wait for its users.
func (d Device) Disconnect() error {
	// This is the one command for which the kernel does not compare the label.
	if !d.attached() {
		return nil
	}
	if err := d.send(commandDisconnect, nil); err != nil {
		return fmt.Errorf("disconnect %s: %w", d.Path(), err)
	}
	d.tidy()
	return nil
}

// tidy leaves a device that has become free as other programs expect it. Its partitions stay until it is next opened.
func (d Device) tidy() {
	if d.read("pid") != "" {
		return
	}
	_ = d.setTimer(defaultTimer)
	if file, err := os.Open(d.Path()); err == nil {
		_ = file.Close()
	}
}
