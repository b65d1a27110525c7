package device

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/sysfs"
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
			return busyError(f.path, processesUsing(sysfs.Host, stat, f.fd))
		}
		if err != nil {
			return f.pathError("lock", err)
		}
	}
	if uses := append(loopsOver(sysfs.Host, stat), swapsOn(sysfs.Host, stat)...); len(uses) > 0 {
		return busyError(f.path, uses)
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
func holders(root sysfs.Root, stat *unix.Stat_t) []string {
	uses := append(loopsOver(root, stat), swapsOn(root, stat)...)
	if node, ok := root.ByNumber(stat.Rdev); ok && !isRegular(stat) {
		uses = append(uses, kernelUses(root, node)...)
	}
	if len(uses) == 0 {
		return processesUsing(root, stat, -1)
	}
	return slices.Compact(uses)
}

// kernelUses covers the device, its partitions and its disk, as a claim on any of those excludes ours.
func kernelUses(root sysfs.Root, node sysfs.Node) []string {
	related := append([]sysfs.Node{node}, node.Partitions()...)
	if node.IsPartition() {
		related = append(related, node.Whole())
	}
	var uses []string
	for _, mount := range root.Mounts() {
		for _, device := range root.Devices(mount) {
			if slices.Contains(related, device) && mount.Type != "overlay" {
				uses = append(uses, fmt.Sprintf("%s is mounted on %s (unmount it)", device.DevPath(), mount.Point))
			}
		}
	}
	for _, swap := range root.Swaps() {
		if device, ok := root.ByPath(swap); ok && device != node && slices.Contains(related, device) {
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

func loopsOver(root sysfs.Root, stat *unix.Stat_t) []string {
	var uses []string
	for _, node := range root.All() {
		if file := node.Attr("loop/backing_file"); file != "" && names(root.Path(file), stat) {
			uses = append(uses, fmt.Sprintf("the loop device %[1]s is set up over it (run losetup -d %[1]s)", node.DevPath()))
		}
	}
	return uses
}

func swapsOn(root sysfs.Root, stat *unix.Stat_t) []string {
	if slices.ContainsFunc(root.Swaps(), func(path string) bool { return names(root.Path(path), stat) }) {
		return []string{"it is swap space (run swapoff)"}
	}
	return nil
}

// processesUsing names the processes that have the storage open, leaving out our own descriptor ownFd.
func processesUsing(root sysfs.Root, stat *unix.Stat_t, ownFd int) []string {
	own := root.Path("proc", strconv.Itoa(os.Getpid()), "fd", strconv.Itoa(ownFd))
	links, _ := filepath.Glob(root.Path("proc/[0-9]*/fd/*"))
	var uses []string
	for _, link := range links {
		if link != own && names(link, stat) {
			pid := filepath.Base(filepath.Dir(filepath.Dir(link)))
			uses = append(uses, fmt.Sprintf("process %s (%s) has it open", pid, root.Read("proc", pid, "comm")))
		}
	}
	return slices.Compact(uses)
}

// names tells whether path leads to the same file or device as stat. It takes cached attributes, so that another
// program's file on a dead network mount can't hang it.
func names(path string, stat *unix.Stat_t) bool {
	var other unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &other) != nil {
		return false
	}
	if isRegular(stat) {
		return unix.Mkdev(other.Dev_major, other.Dev_minor) == stat.Dev && other.Ino == stat.Ino
	}
	return other.Mode&unix.S_IFMT == unix.S_IFBLK && unix.Mkdev(other.Rdev_major, other.Rdev_minor) == stat.Rdev
}
