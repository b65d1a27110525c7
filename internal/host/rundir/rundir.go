// Package rundir finds the directory for what must outlive a process but not a boot: the control
// socket and the handover log.
//
// The place depends on the user alone. A service, a login shell and cron have different
// environments, and a command that looked in another place would miss a killed daemon's writes.
package rundir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

const system = "/run/ssdcached"

func private(uid int) string { return fmt.Sprint("/dev/shm/ssdcached-", uid) }

// Make returns this user's directory, creating it if need be.
func Make() (string, error) {
	uid := os.Geteuid()
	if uid == 0 {
		if os.Mkdir(system, 0o755) == nil {
			_ = os.Chmod(system, 0o755) // whatever the umask: others must see that root has a cache open
		}
		if unix.Access(system, unix.W_OK) == nil {
			return system, nil
		}
	}
	dir := private(uid)
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", fmt.Errorf("no place for run-time files: %w", err)
	}
	if !trusted(uid) {
		return "", fmt.Errorf("%s is not a directory of this user's alone: remove it", dir)
	}
	return dir, nil
}

// Find returns the existing entries with a name, among root's, this user's and those of a path's owner.
func Find(name, ownedPath string) (found []string) {
	dirs := own()
	if info, err := os.Stat(ownedPath); err == nil && owner(info) != os.Geteuid() && trusted(owner(info)) {
		dirs = append(dirs, private(owner(info)))
	}
	for _, dir := range dirs {
		if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
			found = append(found, filepath.Join(dir, name))
		}
	}
	return found
}

// WithPrefix returns the entries whose names begin so, among root's and this user's.
func WithPrefix(prefix string) (found []string, failures error) {
	for _, dir := range own() {
		entries, err := os.ReadDir(dir)
		if !errors.Is(err, fs.ErrNotExist) {
			failures = errors.Join(failures, err)
		}
		for _, entry := range entries {
			if strings.HasPrefix(entry.Name(), prefix) {
				found = append(found, filepath.Join(dir, entry.Name()))
			}
		}
	}
	return found, failures
}

func own() []string {
	if trusted(os.Geteuid()) {
		return []string{system, private(os.Geteuid())}
	}
	return []string{system}
}

// trusted matters because anyone can create a name in /dev/shm.
func trusted(uid int) bool {
	info, err := os.Lstat(private(uid))
	return err == nil && info.IsDir() && info.Mode().Perm()&0o077 == 0 && owner(info) == uid
}

func owner(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Uid) }

// ListenPrivate makes a Unix socket that only its owner can open.
func ListenPrivate(path string) (net.Listener, error) {
	// Linux gives the file the mode that the socket has when it is bound, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var chmod error
		err := raw.Control(func(fd uintptr) { chmod = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmod)
	}}
	return config.Listen(context.Background(), "unix", path)
}
