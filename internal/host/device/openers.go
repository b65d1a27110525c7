package device

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// storage is a file by its filesystem and inode, or a block device by its number alone.
type storage struct{ device, inode uint64 }

func storageOf(stat *unix.Stat_t) storage {
	if isBlock(stat) {
		return storage{device: stat.Rdev}
	}
	return storage{stat.Dev, stat.Ino}
}

func withPartitions(node sysfs.Node) []storage {
	devices := []storage{{device: node.Number()}}
	for _, partition := range node.Partitions() {
		devices = append(devices, storage{device: partition.Number()})
	}
	return devices
}

// outOfReach are the answers for a file that is gone, private to another user, or on a broken mount. The storage
// that we ask about is none of these, as we have just reached it.
var outOfReach = []error{unix.ENOENT, unix.ESRCH, unix.ENOTDIR, unix.EACCES, unix.ESTALE, unix.ENOTCONN, unix.EIO}

// leadsTo tells whether another program's path leads to any of the wanted storage. It takes cached attributes, so
// that a file on a dead network mount can't hang it.
func leadsTo(survey sysfs.Survey, path string, wanted []storage) bool {
	var stat unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE|unix.STATX_INO, &stat); err != nil {
		if !slices.Contains(outOfReach, err) {
			survey.Fail(&fs.PathError{Op: "stat", Path: path, Err: err})
		}
		return false
	}
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return slices.Contains(wanted, storage{device: unix.Mkdev(stat.Rdev_major, stat.Rdev_minor)})
	}
	return stat.Ino != 0 && slices.Contains(wanted, storage{unix.Mkdev(stat.Dev_major, stat.Dev_minor), stat.Ino})
}

// processesUsing names the processes that have any of the storage open, leaving out our own descriptor ownFd.
func processesUsing(survey sysfs.Survey, ownFd int, wanted ...storage) []string {
	own := survey.Path("proc", strconv.Itoa(os.Getpid()), "fd", strconv.Itoa(ownFd))
	processes, err := os.ReadDir(survey.Path("proc"))
	survey.Fail(err)
	var uses []string
	for _, process := range processes {
		pid := process.Name()
		if _, err := strconv.Atoi(pid); err != nil {
			continue
		}
		links, err := openFiles(survey.Path("proc", pid))
		if err != nil && isAlive(survey.Path("proc", pid)) {
			survey.Fail(fmt.Errorf("%w; that takes root, with CAP_SYS_PTRACE", err))
		}
		if slices.ContainsFunc(links, func(link string) bool { return link != own && leadsTo(survey, link, wanted) }) {
			name, _ := os.ReadFile(survey.Path("proc", pid, "comm")) // only for the message
			uses = append(uses, fmt.Sprintf("process %s (%s) has it open", pid, bytes.TrimSpace(name)))
		}
	}
	return uses
}

// openFiles lists a process's links to what it has open, less pipes, sockets and the like.
func openFiles(process string) (links []string, _ error) {
	entries, err := os.ReadDir(filepath.Join(process, "fd"))
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		link := filepath.Join(process, "fd", entry.Name())
		switch target, err := os.Readlink(link); {
		case errors.Is(err, fs.ErrNotExist): // closed since
		case errors.Is(err, unix.ENAMETOOLONG), strings.HasPrefix(target, "/"):
			links = append(links, link)
		case err != nil:
			return links, err
		}
	}
	return links, nil
}

// isAlive is false for a process that has ended, whether or not its parent has collected it.
func isAlive(process string) bool {
	stat, err := os.ReadFile(filepath.Join(process, "stat"))
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ESRCH)
	}
	state := stat[bytes.LastIndexByte(stat, ')')+1:]
	return !bytes.HasPrefix(state, []byte(" Z")) && !bytes.HasPrefix(state, []byte(" X"))
}
