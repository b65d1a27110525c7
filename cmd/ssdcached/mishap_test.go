package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/rundir"
)

func (b *bench) problems() string { return strings.Join(b.status().Cache.Problems, "\n") }

func TestTheVolumeIsServedWithoutItsCleanSSD(t *testing.T) {
	b := newBench(t)
	b.serve("")
	b.write()
	b.stop(syscall.SIGTERM)
	b.must(os.Rename("ssd", "drawer"))
	b.expect(1, "ssd is missing", "doctor")
	b.serve("")
	data, _ := b.write()
	b.holds("disk", data, true)
	b.expect(1, "ssd is missing", "doctor")
	b.stop(syscall.SIGKILL)

	b.must(os.Rename("drawer", "ssd"))
	b.serve("")
	if status := b.status(); status.Volumes[0].CachedBytes > 0 || status.Volumes[0].Mode != "write-back" || b.problems() != "" {
		t.Errorf("got %+v", status)
	}
	b.stop(syscall.SIGTERM)
}

func TestABrokenFileAfterACrashMeansTheLastGoodSettings(t *testing.T) {
	b := newBench(t)
	b.configure("[defaults]\nidle = '7min'\n")
	b.serve("--config c.toml")
	b.configure("[defaults]\nidle =")
	b.stop(syscall.SIGKILL)

	b.serve("--config c.toml")
	if idle := b.status().Volumes[0].Settings["idle"]; idle != "7min" || !strings.Contains(b.problems(), "c.toml, line 2") {
		t.Fatalf("idle is %s, with the problems %q", idle, b.problems())
	}
	b.expect(0, "last good settings", "drain --config c.toml")
	b.configure("[defaults]\nidle = '8min'\n")
	b.must(b.daemon.Process.Signal(syscall.SIGHUP))
	b.await("the reload", func() bool { return b.problems() == "" })
	b.stop(syscall.SIGTERM)

	b.configure("[defaults]\nidle =")
	b.expect(1, "c.toml, line 2", "serve --nbd nbd --listen off --config c.toml")
}

func TestNoLocalUserHoldsUpTheStart(t *testing.T) {
	b := newBench(t)
	dir, err := rundir.Make()
	b.must(err)
	lock, err := os.Open(dir)
	b.must(err)
	defer lock.Close()
	b.must(syscall.Flock(int(lock.Fd()), syscall.LOCK_SH))
	squatter, err := net.Listen("tcp", "127.0.0.1:0")
	b.must(err)

	b.serve(fmt.Sprint("--listen ", squatter.Addr()))
	if b.write(); !strings.Contains(b.problems(), "no metrics yet") {
		t.Fatalf("got the problems %q", b.problems())
	}
	b.must(squatter.Close())
	b.await("the metrics", func() bool { return b.status().Metrics == squatter.Addr().String() && b.problems() == "" })
	b.stop(syscall.SIGTERM)
}

// leftWithoutSSD goes to a new folder that has a drained cache, whose SSD has been taken away.
func leftWithoutSSD(t *testing.T) *bench {
	b := emptyBench(t)
	b.must(os.Mkdir("first", 0o700))
	t.Chdir("first")
	b.must(os.WriteFile("disk", make([]byte, 8<<20), 0o600))
	b.expect(0, "untouched", "init --backing disk --cache ssd --cache-size 16MiB")
	b.must(os.Rename("ssd", "drawer"))
	return b
}

func TestAFolderThatMovedIsServedWithoutItsSSD(t *testing.T) {
	b := leftWithoutSSD(t)
	var data []byte
	for i, flags := range []string{"", "--cache ssd"} {
		here, err := syscall.Getwd()
		b.must(err)
		b.must(os.Rename(here, fmt.Sprint("../moved", i)))
		t.Chdir(fmt.Sprint(filepath.Dir(here), "/moved", i))
		b.serve(flags)
		data, _ = b.write()
		b.expect(0, "has everything", "drain "+flags)
		b.stop(syscall.SIGTERM)
	}
	b.expect(1, "mistyped", "serve --nbd nbd --listen off --cache mistyped")
	b.must(os.Rename("drawer", "ssd"))
	b.expect(0, "has everything", "drain")
	b.holds("disk", data, true)
}

func TestACopiedFolderDoesNotServeTheOriginalsDisk(t *testing.T) {
	b := leftWithoutSSD(t)
	b.must(os.CopyFS("../copy", os.DirFS(".")))
	t.Chdir("../copy")
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	var out lockedBuffer
	if run(ctx, strings.Fields("serve --nbd nbd --listen off --state-dir "+b.state), &out, &out) != 1 || !strings.Contains(out.String(), "could each be") {
		t.Fatal(out.String())
	}
}

type lockedBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func TestStrayFilesInTheStateDirectoryHoldNothingUp(t *testing.T) {
	for kind, put := range map[string]func(path string) error{
		"pipe":   func(path string) error { return syscall.Mkfifo(path, 0o600) },
		"folder": func(path string) error { return os.Mkdir(path, 0o700) },
		"link":   func(path string) error { return os.Symlink("../precious", path) },
	} {
		t.Run(kind, func(t *testing.T) {
			b := newBench(t)
			precious := []byte("not ours")
			b.must(os.WriteFile("precious", precious, 0o600))
			b.configure("[defaults]\nidle = '7min'\n")
			b.serve("--config c.toml")
			kept, _ := filepath.Glob(b.state + "/last-good-*")
			b.stop(syscall.SIGTERM)
			b.must(os.Remove("ssd"))
			for _, path := range []string{kept[0], b.state + "/stand-in.cache", b.state + "/cache.json.new"} {
				b.must(put(path))
			}
			b.serve("--config c.toml")
			data, _ := b.write()
			b.stop(syscall.SIGTERM)
			b.holds("disk", data, true)
			b.holds("precious", precious, true)
		})
	}
}

func TestAFileThatIsGoneOrEmptyAfterACrashMeansTheLastGoodSettings(t *testing.T) {
	b := newBench(t)
	b.configure("[defaults]\nidle = '7min'\n")
	b.serve("--config c.toml")
	for _, harm := range []func(){func() { b.must(os.Remove("c.toml")) }, func() { b.configure("") }} {
		harm()
		b.stop(syscall.SIGKILL)
		b.serve("--config c.toml")
		if idle := b.status().Volumes[0].Settings["idle"]; idle != "7min" || !strings.Contains(b.problems(), "c.toml") {
			t.Fatalf("idle is %s, with the problems %q", idle, b.problems())
		}
	}
	b.must(b.daemon.Process.Signal(syscall.SIGHUP))
	b.await("the reload, which takes an empty file at its word", func() bool { return b.problems() == "" })
	b.stop(syscall.SIGTERM)
}
