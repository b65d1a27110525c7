package ublk

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Find returns the path of the owner's device, served or waiting. Without one, as on a kernel
// without ublk, it returns [ErrNotFound].
func Find(ctx context.Context, owner uint64) (string, error) {
	_, info, err := locate(ctx, owner)
	if err == nil && info.state == stateDead {
		err = ErrNotFound
	}
	if err != nil {
		return "", err
	}
	return blockPath(info.number), nil
}

// Remove deletes the device that a process of this owner left behind, and fails the requests that
// wait for it. Unless forced, it returns [ErrInUse] for one that is mounted. It returns nil if
// there is no such device, and refuses one that is being served.
func Remove(ctx context.Context, owner uint64, force bool) error {
	c, info, err := locate(ctx, owner)
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	path := blockPath(info.number)
	if info.state != stateDead {
		if info.state != stateQuiesced && unix.Kill(int(info.pid), 0) == nil {
			return fmt.Errorf("remove %s: process %d still serves it", path, info.pid)
		}
		if !force {
			fd, err := holdExclusively(ctx, path)
			if err != nil {
				return fmt.Errorf("remove %s: %w", path, err)
			}
			err = c.send(ctx, cmdStopDevice, info.number, 0, nil)
			_ = unix.Close(fd) // deleting waits for this
			if err != nil {
				return fmt.Errorf("stop %s: %w", path, err)
			}
		}
	}
	return c.remove(ctx, info.number)
}

func locate(ctx context.Context, owner uint64) (control, deviceInfo, error) {
	if len(deviceNumbers()) == 0 {
		return control{}, deviceInfo{}, ErrNotFound
	}
	c, err := newControl(ctx)
	if err != nil {
		return c, deviceInfo{}, err
	}
	info, err := c.find(ctx, owner)
	return c, info, err
}
