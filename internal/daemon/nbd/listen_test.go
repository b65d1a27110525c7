package nbd

import (
	"bytes"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

func TestTheSocketIsItsOwnersAlone(t *testing.T) {
	t.Chdir(t.TempDir())
	defer syscall.Umask(syscall.Umask(0))
	listener, err := Listen("socket")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	if info, err := os.Stat("socket"); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("got %v, %v", info, err)
	}
}

func TestListenReplacesOnlyADeadSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	first, err := Listen("socket")
	if err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile("file", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		"socket": "another server", "file": "not a socket", "@abstract": "must be a file", strings.Repeat("x", 200): "shorter",
	} {
		if _, err := Listen(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: want %q, got %v", path, want, err)
		}
	}
	first.(*net.UnixListener).SetUnlinkOnClose(false)
	first.Close()
	second, err := Listen("socket")
	if err != nil {
		t.Fatal(err)
	}
	second.Close()
}

func TestWithLibnbd(t *testing.T) {
	if _, err := exec.LookPath("nbdcopy"); err != nil {
		t.Skip("needs libnbd-bin")
	}
	t.Chdir(t.TempDir())
	source := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(source[:5<<20])
	if err := os.WriteFile("source", source, 0o600); err != nil {
		t.Fatal(err)
	}
	s := newServer()
	m := addExport(t, s, "films", len(source))
	m.data[len(source)-1] = 1
	addExport(t, s, "music", 4096)
	listener, err := Listen("socket")
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- s.Serve(listener) }()

	run := func(name string, args ...string) []byte {
		out, err := exec.Command(name, args...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", name, err, out)
		}
		return out
	}
	const uri = "nbd+unix:///?socket=socket"
	listing := string(run("nbdinfo", "--list", uri))
	for _, want := range []string{`export="films"`, `export="music"`, "can_flush: true", "can_fua: true", "can_trim: true", "can_zero: true", "block_size_minimum: 512"} {
		if !strings.Contains(listing, want) {
			t.Errorf("no %s in:\n%s", want, listing)
		}
	}
	run("nbdcopy", "--flush", "source", uri)
	copied := run("nbdcopy", uri, "-")
	s.Shutdown()
	if !bytes.Equal(copied, source) || !bytes.Equal(m.data, source) {
		t.Error("the copy differs")
	}
	if err := <-served; err != nil {
		t.Error(err)
	}
	if _, err := os.Lstat("socket"); err == nil {
		t.Error("the socket was left behind")
	}
}
