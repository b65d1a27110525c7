package ublk

import (
	"context"
	"errors"
	"fmt"
)

// ErrFixedSize means that only a new device can have another size.
var ErrFixedSize = errors.New("this kernel cannot resize a ublk device; Linux 6.16 and later can")

// Size returns the size that the device's users see.
func (d *Device) Size() int64 { return d.size.Load() }

// Grow gives a started device a larger size, which the handler must be ready for. It is for one goroutine at a time.
func (d *Device) Grow(ctx context.Context, size int64) error {
	switch {
	case size <= d.Size():
		return nil
	case d.control.features&featureUpdateSize == 0:
		return ErrFixedSize
	}
	if err := d.send(ctx, cmdUpdateSize, uint64(size>>sectorShift), nil); err != nil {
		return fmt.Errorf("resize %s: %w", d.Path(), err)
	}
	d.size.Store(size)
	return nil
}
