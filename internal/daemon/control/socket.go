// Package control carries commands to the running daemon, over a Unix socket for its owner alone.
//
// A connection carries one call. The client sends a JSON request, and the server answers with any
// number of events and then a result or an error. A client that shuts its sending side asks the
// call to end early, and still gets the answer.
//
// The socket is named after the state directory but lies in the run-time directory. So it works
// however long that path is, and while the state directory is full or lost.
package control

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

// Errors to test for with errors.Is.
var (
	ErrNotRunning = errors.New("the daemon is not running")
	ErrRunning    = errors.New("a daemon is already running")
)

func socketName(stateDir string) string {
	sum := sha256.Sum256([]byte(Canonical(stateDir)))
	return fmt.Sprintf("control-%x.sock", sum[:12])
}

// Canonical makes a path absolute, and follows its links as far as it exists.
func Canonical(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(Canonical(parent), filepath.Base(path))
	}
	return path
}

func dialer(stateDir string) func() (net.Conn, error) {
	return func() (net.Conn, error) { return dial(stateDir) }
}

func dial(stateDir string) (net.Conn, error) {
	for _, path := range rundir.Find(socketName(stateDir), stateDir) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
		switch {
		case err == nil:
			return conn, nil
		case errors.Is(err, fs.ErrPermission):
			return nil, fmt.Errorf("the daemon of %s belongs to another user: run this as root", stateDir)
		case !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist):
			return nil, fmt.Errorf("reach the daemon of %s: %w", stateDir, err)
		}
	}
	return nil, ErrNotRunning
}

// CheckStopped fails unless it is certain that no daemon has the state directory: with ErrRunning if one has.
func CheckStopped(stateDir string) error {
	conn, err := dial(stateDir)
	switch {
	case errors.Is(err, ErrNotRunning):
		return nil
	case err != nil:
		return err
	}
	conn.Close()
	return ErrRunning
}

// Running reports whether a daemon answers. A guard calls CheckStopped, as silence may be an error.
func Running(stateDir string) bool { return errors.Is(CheckStopped(stateDir), ErrRunning) }

// Listen claims a state directory's socket, or fails with ErrRunning. Clients wait until Serve.
func Listen(stateDir string) (*Server, error) {
	dir, err := rundir.Make()
	if err != nil {
		return nil, err
	}
	// Without the lock, the second of two daemons that start together could remove the first's socket.
	// It is a private file, as anybody can lock what they can open.
	lockPath := filepath.Join(dir, "lock")
	if info, err := os.Lstat(lockPath); err == nil && !info.Mode().IsRegular() {
		_ = os.Remove(lockPath) // the open says so if it stays
	}
	lock, err := os.OpenFile(lockPath, os.O_RDWR|os.O_CREATE|syscall.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	if err := CheckStopped(stateDir); err != nil {
		return nil, err
	}
	path := filepath.Join(dir, socketName(stateDir))
	_ = os.Remove(path)
	listener, err := rundir.ListenPrivate(path)
	if err != nil {
		return nil, err
	}
	return newServer(listener), nil
}
