package ublk

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/sole"
)

// passingUse is how long a user who only takes a look, such as udev, is waited for.
const passingUse = 250 * time.Millisecond

// stopUnused ends a device's requests and takes /dev/ublkbN away, or returns ErrInUse.
func (c control) stopUnused(ctx context.Context, number uint32, served bool) error {
	var err error
	if c.features&featureSafeStop != 0 {
		err = retry(ctx, passingUse, func() error { return c.send(ctx, cmdTryStopDevice, number, 0, nil) }, unix.EBUSY)
	} else {
		err = c.stopUnderClaim(ctx, number, served)
	}
	if errors.Is(err, unix.EBUSY) {
		return ErrInUse
	}
	return err
}

// stopUnderClaim is for kernels that stop a device whoever has it. The claim keeps mounts out meanwhile.
func (c control) stopUnderClaim(ctx context.Context, number uint32, served bool) error {
	var fd int
	if err := retry(ctx, passingUse, func() (err error) {
		fd, err = sole.Open(blockPath(number))
		return err
	}, unix.EBUSY); err != nil {
		return err
	}
	defer unix.Close(fd)
	// Stopping fails whatever an unseen user has in the page cache. Unlike fsync, this sends no request
	// if that is clean, so being killed here cannot leave the process waiting for itself.
	if served {
		if err := unix.SyncFileRange(fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT); err != nil {
			return fmt.Errorf("write out the page cache: %w", err)
		}
	}
	return c.send(ctx, cmdStopDevice, number, 0, nil)
}
