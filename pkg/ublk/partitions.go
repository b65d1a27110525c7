package ublk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

var errScanning = errors.New("the partition table is being read")

// awaitPartitions waits for the scan of a new device, which newer kernels leave to a worker.
// A device is of use without its partitions, so nothing here fails.
func (d *Device) awaitPartitions(ctx context.Context) {
	attribute := func(name string) string {
		text, _ := os.ReadFile(d.attributePath(name))
		return strings.TrimSpace(string(text))
	}
	// The worker allows scans as it begins. Its first read may wait for a disk to spin up.
	err := retry(ctx, patience, func() error {
		select {
		case <-d.done:
			return unix.ENODEV
		default:
		}
		if attribute("partscan") == "0" || attribute("queue/iostats") == "1" && strings.HasPrefix(attribute("stat"), "0 ") {
			return errScanning
		}
		return nil
	}, errScanning)
	if err != nil {
		return
	}
	// It holds the lock that an open takes, until the partitions are there.
	opened := make(chan struct{})
	go func() {
		defer close(opened)
		if fd, err := unix.Open(d.Path(), unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
			_ = unix.Close(fd)
		}
	}()
	select {
	case <-opened:
	case <-ctx.Done():
	}
}

func (d *Device) attributePath(name string) string {
	return fmt.Sprintf("/sys/block/ublkb%d/%s", d.info.number, name)
}
