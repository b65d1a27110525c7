package device

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/sole"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// claimPatience bounds an open, which waits for the kernel's lock on the disk. A partition scan holds that lock for
// as long as its reads go unanswered.
const claimPatience = 5 * time.Second

// oneInquiry keeps two trial claims from taking each other for users.
var oneInquiry sync.Mutex

// InUse tells whether a block device or one of its partitions is mounted, claimed, part of another device, under a
// loop device, swap space, or open in any process, this one included. It returns an error if it can't tell.
// It sends no I/O, so the device may be one that nobody serves.
func InUse(path string) (bool, error) { return inUse(path, heldOrOpen, sole.Open) }

// Held tells whether a block device or one of its partitions is visibly mounted, part of another device, under a loop
// device, or swap space. It opens nothing.
func Held(path string) (bool, error) { return inUse(path, held, nil) }

// Claimed is Held, or else whether the kernel refuses an exclusive open, as for a mount in another namespace, an
// unmount in progress, or ZFS. It sends no I/O. For the instant of the trial, another program's claim is refused.
func Claimed(path string) (bool, error) { return inUse(path, held, openExclusively) }

func inUse(path string, visible func(sysfs.Survey, sysfs.Node) bool, claim func(path string) (fd int, _ error)) (bool, error) {
	stat, err := statStorage(path)
	if err != nil {
		return false, err
	}
	if !isBlock(stat) {
		return false, fmt.Errorf("%s is not a block device", path)
	}
	if claim != nil {
		oneInquiry.Lock()
		defer oneInquiry.Unlock()
	}
	survey := sysfs.Host.Survey()
	if node, ok := nodeOf(survey, path, stat); ok && visible(survey, node) {
		return true, nil
	}
	// Only the claim shows a mount in another namespace, or one that was unmounted lazily.
	if claim != nil {
		err = tryClaim(path, claim)
	}
	if errors.Is(err, unix.EBUSY) {
		return true, nil
	}
	if survey.Fail(err); survey.Err() != nil {
		return false, cantTell("whether "+path+" is in use", survey.Err())
	}
	return false, nil
}

func held(survey sysfs.Survey, node sysfs.Node) bool {
	devices := withPartitions(node)
	return len(kernelUses(survey, node)) > 0 || len(loopsOver(survey, devices...)) > 0 || len(swapsOn(survey, devices...)) > 0
}

func heldOrOpen(survey sysfs.Survey, node sysfs.Node) bool {
	return held(survey, node) || len(processesUsing(survey, -1, withPartitions(node)...)) > 0
}

// openExclusively opens for reading, because udev probes a device whenever a writable descriptor of it is closed.
func openExclusively(path string) (int, error) {
	return open(path, unix.O_RDONLY|unix.O_EXCL|unix.O_NONBLOCK|unix.O_CLOEXEC)
}

func tryClaim(path string, claim func(string) (int, error)) error {
	done := make(chan error, 1)
	go func() {
		fd, err := claim(path)
		if err != nil {
			done <- &fs.PathError{Op: "open", Path: path, Err: err}
			return
		}
		done <- unix.Close(fd)
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(claimPatience):
		return errors.New("the kernel did not answer")
	}
}
