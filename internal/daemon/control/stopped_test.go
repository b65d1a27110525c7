package control

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

func TestASocketThatCannotBeAskedIsNotTakenForAStoppedDaemon(t *testing.T) {
	stateDir := t.TempDir()
	if err := CheckStopped(stateDir); err != nil {
		t.Fatalf("without a socket: %v", err)
	}
	dir, err := rundir.Make()
	if err != nil {
		t.Fatal(err)
	}
	// A socket of another type fails the call, but does not refuse it as a dead one does.
	path := filepath.Join(dir, socketName(stateDir))
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path, Net: "unixgram"})
	if err != nil {
		t.Fatal(err)
	}
	defer os.Remove(path)
	defer socket.Close()

	if err := CheckStopped(stateDir); err == nil || errors.Is(err, ErrRunning) {
		t.Errorf("CheckStopped = %v, want the cause", err)
	}
	if _, err := Listen(stateDir); err == nil {
		t.Error("a second daemon took the socket's place")
	}
}
