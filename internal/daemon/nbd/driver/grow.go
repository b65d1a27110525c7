package driver

import (
	"context"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"

	"github.com/mdlayher/netlink"
)

// lullPatience is how long Grow waits for a moment with no request in flight.
const lullPatience = 2 * time.Second

// Size is what the device's users see.
func (d Device) Size() int64 {
	sectors, _ := strconv.ParseInt(d.read("size"), 10, 64)
	return sectors * 512
}

// Grow gives a device that is being served a larger size.
//
// The kernel waits for the requests in flight, and takes no new socket meanwhile. So the server must
// go on until Grow returns, and a lull keeps short the time in which its death would strand the device.
func (d Device) Grow(ctx context.Context, size int64) error {
	if size <= d.Size() {
		return nil
	}
	lull, cancel := context.WithTimeout(ctx, lullPatience)
	defer cancel()
	_ = retry(lull, func() (bool, error) { return strings.Trim(d.read("inflight"), " 0") != "", nil })
	if err := d.send(commandReconfigure, func(attributes *netlink.AttributeEncoder) { attributes.Uint64(attrSize, uint64(size)) }); err != nil {
		return fmt.Errorf("resize %s: %w", d.Path(), err)
	}
	// The next open reads the partitions again, so it is left to a child, as in Start.
	return within(ctx, exec.Command("/bin/sh", "-c", `: <"$0"`, d.Path()).Run)
}
