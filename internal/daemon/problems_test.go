package daemon

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

// lists checks that the first volume has a problem with these words, or without any, that it has none.
func (b *bench) lists(d *Daemon, words string) {
	b.Helper()
	if got := strings.Join(d.status().Volumes[0].Problems, "\n"); !strings.Contains(got, words) || words == "" && got != "" {
		b.Errorf("the problems are %q; want %q", got, words)
	}
}

func TestFailedWriteBackStaysListedUntilTheDiskHasTheData(t *testing.T) {
	for _, op := range []fakedev.Op{fakedev.Write, fakedev.Flush} {
		onBench(t, func(b *bench) {
			d := b.start()
			b.set(d, config.Overrides{"idle": "never"})
			b.at("/dev/sda").SetHook(failing(op))
			b.write(2)
			time.Sleep(time.Hour)
			b.must(b.device("v").Requests.Read(make([]byte, block), placeAt(3)))
			b.lists(d, "write-back has failed")
			b.at("/dev/sda").SetHook(nil)
			time.Sleep(time.Hour)
			b.lists(d, "")
			b.write(3)
			b.lists(d, "")
			b.must(d.end(keepDirty))
		})
	}
}

func TestAFailedRequestStaysListedThroughAGoodReadElsewhere(t *testing.T) {
	for _, op := range []fakedev.Op{fakedev.Read, fakedev.Write} {
		onBench(t, func(b *bench) {
			d := b.start()
			b.set(d, config.Overrides{"mode": "pass-through"})
			requests, data := b.device("v").Requests, make([]byte, block)
			request := func() error {
				if op == fakedev.Read {
					return requests.Read(data, placeAt(9))
				}
				return requests.Write(data, placeAt(9), false)
			}
			b.at("/dev/sda").SetHook(failing(op))
			b.fails(request(), "")
			b.at("/dev/sda").SetHook(nil)
			b.must(requests.Read(data, placeAt(3)))
			b.lists(d, "failing requests")
			b.must(request())
			b.lists(d, "")
			b.must(d.end(keepDirty))
		})
	}
}

func TestTheServiceHasTheStateDirectoryOfTheSystemsFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "config.toml")
	if !isServiceDir(path, config.DefaultStateDir) || isServiceDir(path, dir) {
		t.Error("without a file, the service has the default directory and no other")
	}
	if err := os.WriteFile(path, []byte("state-dir = '"+dir+"'\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if isServiceDir(path, config.DefaultStateDir) || !isServiceDir(path, dir) {
		t.Error("the service has the file's directory and no other")
	}
}
