package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

// The test binary is also the daemon, so that a test can kill a real process.
func TestMain(m *testing.M) {
	if args := os.Getenv("SSDCACHED_TEST_ARGS"); args != "" {
		os.Args = append(os.Args[:1], strings.Fields(args)...)
		main()
	}
	os.Exit(m.Run())
}

// bench is a cache on files in the working directory, with a state directory too long for a socket address.
type bench struct {
	*testing.T
	state  string
	daemon *exec.Cmd
}

func emptyBench(t *testing.T) *bench {
	t.Chdir(t.TempDir())
	return &bench{T: t, state: strings.Repeat("s", 120)}
}

func newBench(t *testing.T) *bench {
	b := emptyBench(t)
	b.must(os.WriteFile("disk", make([]byte, 8<<20), 0o600))
	b.expect(0, "untouched", "init --backing disk --cache ssd --cache-size 16MiB")
	return b
}

func (b *bench) must(err error) {
	if b.Helper(); err != nil {
		b.Fatal(err)
	}
}

func (b *bench) expect(status int, words, call string) string {
	b.Helper()
	var out bytes.Buffer
	if got := run(context.Background(), append(strings.Fields(call), "--state-dir", b.state), &out, &out); got != status || !strings.Contains(out.String(), words) {
		b.Fatalf("%s: want status %d and %q, got %d:\n%s", call, status, words, got, &out)
	}
	return out.String()
}

func (b *bench) status() (status control.Status) {
	b.must(json.Unmarshal([]byte(b.expect(0, "", "status --json")), &status))
	return status
}

func (b *bench) await(what string, done func() bool) {
	for deadline := time.Now().Add(30 * time.Second); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatal("gave up waiting for " + what)
		}
	}
}

func (b *bench) serve(flags string) {
	self, err := os.Executable()
	b.must(err)
	daemon := exec.Command(self)
	daemon.Env = append(os.Environ(), "SSDCACHED_TEST_ARGS=serve --nbd nbd --listen off --watch-wear=false --state-dir "+b.state+" "+flags)
	b.must(daemon.Start())
	b.Cleanup(func() { _ = daemon.Process.Kill() })
	b.daemon = daemon
	b.await("the daemon", func() bool { return control.Running(b.state) && b.status().Running })
}

func (b *bench) stop(signal syscall.Signal) {
	b.must(b.daemon.Process.Signal(signal))
	if err := b.daemon.Wait(); signal != syscall.SIGKILL {
		b.must(err)
	}
}

// write sends a random MiB.
func (b *bench) write() (data []byte, conn net.Conn) {
	data = make([]byte, 1<<20)
	rand.Read(data)
	return data, b.send(data)
}

// send puts data at the start of the default export with no flush, and leaves the connection open.
func (b *bench) send(data []byte) net.Conn {
	conn, err := net.Dial("unix", "nbd")
	b.must(err)
	b.Cleanup(func() { conn.Close() })
	exchange := func(answer int, fields ...any) []byte {
		for _, field := range fields {
			b.must(binary.Write(conn, binary.BigEndian, field))
		}
		reply := make([]byte, answer)
		_, err := io.ReadFull(conn, reply)
		b.must(err)
		return reply
	}
	exchange(18)
	exchange(10, uint32(3), []byte("IHAVEOPT"), uint32(1), uint32(0))
	if reply := exchange(16, uint32(0x25609513), uint32(1), [2]uint64{}, uint32(len(data)), data); reply[7] != 0 {
		b.Fatalf("the write failed with %d", reply[7])
	}
	return conn
}

func (b *bench) holds(path string, data []byte, want bool) {
	b.Helper()
	all, err := os.ReadFile(path)
	if b.must(err); bytes.HasPrefix(all, data) != want {
		b.Fatalf("%s holds the data: %t", path, !want)
	}
}

func newDirtyBench(t *testing.T) (*bench, []byte) {
	b := newBench(t)
	b.serve("--keep-dirty")
	data, _ := b.write()
	b.stop(syscall.SIGTERM)
	b.holds("disk", data, false)
	return b, data
}

func TestUnflushedWritesOutliveAKillAndTheStateDirectory(t *testing.T) {
	b := newBench(t)
	b.serve("")
	data, _ := b.write()
	b.stop(syscall.SIGKILL)
	b.expect(0, "1.0 MiB dirty", "check")
	b.must(os.RemoveAll(b.state))
	b.expect(1, "no flag wipes", "init --force --backing disk --cache ssd")
	b.expect(1, "--cache SSD", "drain")
	b.expect(0, "wrote back 1.0 MiB", "drain --cache ssd")
	b.holds("disk", data, true)
	b.serve("--cache ssd")
	data, _ = b.write()
	b.stop(syscall.SIGTERM)
	b.holds("disk", data, true)
}

func TestDrainFlushesWhatAKilledDaemonWroteThrough(t *testing.T) {
	b := newBench(t)
	b.serve("--mode write-through")
	b.write()
	b.stop(syscall.SIGKILL)
	b.must(os.Rename("disk", "away"))
	for range 2 { // the flush stays owed
		b.expect(1, "absent", "drain")
	}
	b.must(os.Rename("away", "disk"))
	b.expect(0, "has everything", "drain")
}

func TestLiveCommands(t *testing.T) {
	b := newBench(t)
	b.serve("")
	dir, err := rundir.Make()
	b.must(err)
	sockets, _ := filepath.Glob(dir + "/control-*")
	for _, socket := range sockets {
		if info, err := os.Stat(socket); err == nil && info.Mode().Perm() != 0o600 {
			t.Errorf("%s has the mode %v", socket, info.Mode())
		}
	}
	b.expect(1, "already running", "serve --nbd other")
	b.expect(1, "stopped cache", "check")
	b.expect(1, "already attached", "attach --backing disk")
	b.expect(1, "same device", "attach --backing ssd")
	b.expect(0, "2.0 MiB is cached", "warm --range 2MiB+2MiB")
	b.expect(1, "half of the cache", "pin --range 0+8MiB")
	b.expect(0, "takes 1.0 MiB", "pin --range 5MiB+4KiB")
	b.expect(0, "is write-through", "set --mode write-through")
	b.expect(0, "Saved 0", "record --for 50ms trace")
	b.must(os.WriteFile("second", make([]byte, 4<<20), 0o600))
	b.expect(0, "///volume1?", "attach --backing second")
	b.stop(syscall.SIGTERM)

	b.serve("")
	if s := b.status(); s.Volumes[0].Mode != "write-through" || s.Cache.PinnedBytes != 1<<20 || s.Volumes[0].Counters["filled_bytes"] < 2<<20 {
		t.Errorf("a restart lost the mode, the pin or the counters: %+v", s)
	}
	b.expect(0, "no longer", "pin --remove --range 5MiB+4KiB")
	b.expect(0, "is write-back", "set --mode write-back")
	data, client := b.write()
	b.expect(1, "name one of", "detach")
	b.expect(0, "still in use", "detach volume0")
	b.holds("disk", data, true)
	client.Close()
	b.await("the detach", func() bool { return len(b.status().Volumes) == 1 })
	b.stop(syscall.SIGTERM)
}

func TestWrongAndChangedDisks(t *testing.T) {
	b, data := newDirtyBench(t)
	b.must(os.WriteFile("other", make([]byte, 8<<20), 0o600))
	b.expect(1, "--clone", "drain --backing other")
	b.holds("other", data, false)
	b.must(os.WriteFile("disk", bytes.Repeat([]byte{1}, 8<<20), 0o600))
	b.expect(1, "--if-changed keep-disk", "drain")
	b.expect(0, "dropped 1.0 MiB", "drain --if-changed keep-disk")
	b.holds("disk", data, false)

	b, data = newDirtyBench(t)
	b.must(os.WriteFile("other", make([]byte, 8<<20), 0o600))
	b.expect(0, "wrote back", "drain --backing other --clone")
	b.holds("other", data, true)
}

func TestLostDevices(t *testing.T) {
	b, _ := newDirtyBench(t)
	b.expect(1, "1.0 MiB that the disks lack can be read", "detach --cache-lost")
	b.must(os.Rename("ssd", "away"))
	b.expect(1, "--cache-lost", "drain")
	b.expect(1, "may hold data", "init --backing disk --cache new --cache-size 16MiB")
	b.expect(0, "lacks what was written since", "detach --cache-lost")

	b.must(os.Remove("disk"))
	b.expect(1, "--abandon", "detach --cache away")
	b.expect(0, "LOST: 1.0 MiB", "detach --cache away --abandon")
}

func TestInitKeepsTheSizeOfAFileThatExists(t *testing.T) {
	b := emptyBench(t)
	b.must(errors.Join(os.WriteFile("disk", make([]byte, 8<<20), 0o600), os.WriteFile("ssd", nil, 0o600), os.Truncate("ssd", 16<<20)))
	b.expect(0, "untouched", "init --backing disk --cache ssd")
	info, err := os.Stat("ssd")
	if b.must(err); info.Size() != 16<<20 {
		t.Errorf("it now has %d bytes, which a sparse file may have no room for", info.Size())
	}
}

func TestInitRefuses(t *testing.T) {
	b := newBench(t)
	b.expect(1, "same device", "init --backing disk --cache disk --force")
	b.expect(1, "wrong way round", "init --backing ssd --cache disk")
	b.expect(1, "--cache-size", "init --backing disk --cache new")
	b.expect(2, "power of two", "init --backing disk --cache ssd --set-size 3MiB")
	b.must(os.WriteFile("xfs", append([]byte("XFSB"), make([]byte, 16<<20)...), 0o600))
	b.expect(1, "--force", "init --backing disk --cache xfs")
	b.expect(0, "Made a cache", "init --backing disk --cache xfs --force")
}
