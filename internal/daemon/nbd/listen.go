package nbd

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

const maxSocketPath = len(syscall.RawSockaddrUnix{}.Path) - 1

// Listen creates a Unix socket that only its owner can use, in place of one that a dead server left.
// Closing the listener removes it.
func Listen(path string) (net.Listener, error) {
	if path == "" || strings.HasPrefix(path, "@") || strings.ContainsRune(path, 0) {
		return nil, fmt.Errorf("the NBD socket must be a file, so that it has an owner: %q is not one", path)
	}
	if len(path) > maxSocketPath {
		return nil, fmt.Errorf("the NBD socket's path has %d bytes, and Linux allows %d: choose a shorter one than %s", len(path), maxSocketPath, path)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	listener, err := rundir.ListenPrivate(path)
	if err != nil {
		return nil, fmt.Errorf("create the NBD socket: %w", err)
	}
	return listener, nil
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // binding reports all but its absence
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: it was left alone; choose another path for the NBD socket", path)
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
		return fmt.Errorf("another server listens on %s: stop it, or choose another path for the NBD socket", path)
	}
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return fmt.Errorf("cannot tell whether the socket %s is in use: %w", path, err)
	}
	return os.Remove(path)
}
