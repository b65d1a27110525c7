package device

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// ErrBusy means that something else uses the device. The error that wraps it says what.
var ErrBusy = errors.New("in use")

// claim completes what O_EXCL began. The kernel's claim covers neither files nor loop devices set up over a device.
func (f *File) claim(stat *unix.Stat_t) error {
	if f.regular {
		// Even a reader needs an exclusive lock, which NFS grants only to writers: there a shared one has to do.
		err := unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB)
		if errors.Is(err, unix.EBADF) && f.readOnly {
			err = unix.Flock(f.fd, unix.LOCK_SH|unix.LOCK_NB)
		}
		if errors.Is(err, unix.EWOULDBLOCK) {
			return busyError(f.path, processesUsing(sysfs.Host.Survey(), f.fd, storageOf(stat)))
		}
		if err != nil {
			return f.pathError("lock", err)
		}
	}
	survey := sysfs.Host.Survey()
	claimed := []storage{storageOf(stat)}
	if !f.regular {
		if node, ok := nodeOf(survey, f.path, stat); ok {
			claimed = withPartitions(node)
		}
	}
	if uses := append(loopsOver(survey, claimed...), swapsOn(survey, claimed...)...); len(uses) > 0 {
		return busyError(f.path, uses)
	}
	if err := survey.Err(); err != nil {
		return cantTell("whether "+f.path+" is in use", err)
	}
	return nil
}

func busyError(path string, uses []string) error {
	if len(uses) == 0 {
		uses = []string{"another program, or a mount in another namespace, holds it or its disk"}
	}
	return fmt.Errorf("%s is %w: %s", path, ErrBusy, strings.Join(uses, "; "))
}

// holders explains why the kernel refused a claim, and how to end each use.
func holders(survey sysfs.Survey, stat *unix.Stat_t) []string {
	uses := append(loopsOver(survey, storageOf(stat)), swapsOn(survey, storageOf(stat))...)
	if node, ok := survey.ByNumber(stat.Rdev); ok && !isRegular(stat) {
		uses = append(uses, kernelUses(survey, node)...)
	}
	if len(uses) == 0 {
		return processesUsing(survey, -1, storageOf(stat))
	}
	return slices.Compact(uses)
}

// kernelUses covers the device, its partitions and its disk, as a claim on any of those excludes ours.
func kernelUses(survey sysfs.Survey, node sysfs.Node) []string {
	related := append([]sysfs.Node{node}, node.Partitions()...)
	if node.IsPartition() {
		related = append(related, node.Whole())
	}
	var uses []string
	for _, mount := range survey.Mounts() {
		for _, device := range survey.Devices(mount) {
			if slices.Contains(related, device) && mount.Type != "overlay" {
				uses = append(uses, fmt.Sprintf("%s is mounted on %s (unmount it)", device.DevPath(), mount.Point))
			}
		}
	}
	for _, swap := range survey.Swaps() {
		if device, ok := survey.ByPath(swap); ok && device != node && slices.Contains(related, device) {
			uses = append(uses, fmt.Sprintf("%s is swap space (run swapoff)", swap))
		}
	}
	for _, device := range related {
		for _, holder := range device.Holders() {
			uses = append(uses, fmt.Sprintf("%s is part of %s (name that device instead, or stop it)", device.DevPath(), describeHolder(holder)))
		}
	}
	return uses
}

func describeHolder(holder sysfs.Node) string {
	if name := holder.Attr("dm/name"); name != "" {
		return "/dev/mapper/" + name
	}
	if holder.Has("md") {
		return "the md array " + holder.DevPath()
	}
	return holder.DevPath()
}

func loopsOver(survey sysfs.Survey, wanted ...storage) []string {
	var uses []string
	for _, node := range survey.All() {
		if file := node.Attr("loop/backing_file"); file != "" && leadsTo(survey, survey.Path(file), wanted) {
			uses = append(uses, fmt.Sprintf("the loop device %[1]s is set up over it (run losetup -d %[1]s)", node.DevPath()))
		}
	}
	return uses
}

func swapsOn(survey sysfs.Survey, wanted ...storage) []string {
	if slices.ContainsFunc(survey.Swaps(), func(path string) bool { return leadsTo(survey, survey.Path(path), wanted) }) {
		return []string{"it is swap space (run swapoff)"}
	}
	return nil
}
