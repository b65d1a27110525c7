package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// rereadPatience outlasts udev's probe of a partition, which may have to wait for a spin-up.
const rereadPatience = 15 * time.Second

// RereadPartitions makes the kernel's partitions, and udev's view, match the table that is on a whole disk now. Close
// the disk first. It does nothing for a file, a partition, or a device in which the kernel looks for no partitions.
// The error matches ErrBusy if the disk or a partition stays in use.
func RereadPartitions(path string) error {
	stat, err := statStorage(path)
	if err != nil || isRegular(stat) {
		return err
	}
	survey := sysfs.Host.Survey()
	node, ok := nodeOf(survey, path, stat)
	if !ok {
		return cantTell("what "+path+" is", survey.Err())
	}
	if !scansPartitions(node) {
		return nil
	}
	fd, err := open(path, unix.O_RDONLY|unix.O_CLOEXEC)
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	reread := func() error { return ioctl(fd, unix.BLKRRPART, nil) }
	err = uninterrupted(reread)
	for deadline := time.Now().Add(rereadPatience); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); err = uninterrupted(reread) {
		time.Sleep(50 * time.Millisecond)
	}
	if errors.Is(err, unix.EBUSY) {
		err = busyError(path, holders(survey, stat))
	}
	if err != nil {
		return fmt.Errorf("rereading the partitions of %s: %w", path, err)
	}
	// The kernel tells udev only of a disk on which it finds a table. Where /sys is read-only there is no udev to tell.
	_ = os.WriteFile(filepath.Join(node.Dir(), "uevent"), []byte("change"), 0o644)
	return nil
}

func scansPartitions(node sysfs.Node) bool {
	if node.Has("partscan") {
		return node.Attr("partscan") == "1"
	}
	return node.Int("ext_range") > 1 && node.Attr("loop/partscan") != "0" // a partition has neither
}
