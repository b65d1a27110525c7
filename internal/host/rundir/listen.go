package rundir

import (
	"context"
	"errors"
	"net"
	"syscall"
)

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
