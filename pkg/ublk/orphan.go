package ublk

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Find returns the path of the owner's device, served or waiting. Without one, as on a kernel
// without ublk or for a user who may not create any, it returns [ErrNotFound]. Any other error
// means that there may be one.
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
// wait for it. Unless forced, it returns [ErrInUse] for one that is mounted or open. It returns nil if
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
		if info.state != stateQuiesced && !errors.Is(unix.Kill(int(info.pid), 0), unix.ESRCH) {
			return fmt.Errorf("remove %s: process %d still serves it", path, info.pid)
		}
		if !force {
			if err := c.stopUnused(ctx, info.number, false); err != nil {
				return fmt.Errorf("remove %s: %w", path, err)
			}
		}
	}
	return c.remove(ctx, info.number)
}
