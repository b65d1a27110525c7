package main

import (
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/ssdcached/ssdcached/internal/rundir"
)

func (b *bench) problems() string { return strings.Join(b.status().Cache.Problems, "\n") }

func TestTheVolumeIsServedWithoutItsCleanSSD(t *testing.T) {
	b := newBench(t)
	b.serve("")
	b.write()
	b.stop(syscall.SIGTERM)
	b.must(os.Rename("ssd", "drawer"))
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
