package main

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

var newFixture = flag.String("new-fixture", "", "store a cache and its state directory in today's format as testdata/`NAME`.zip")

// storedData is the dirty MiB of every fixture. Each sector names its place.
func storedData() (data []byte) {
	for sector := range 2048 {
		data = fmt.Appendf(data, "%512d", sector)
	}
	return data
}

func storeSite(t *testing.T, path string) {
	b := newBench(t)
	b.serve("--keep-dirty")
	b.expect(0, "is cached", "warm --range 2MiB+2MiB")
	b.expect(0, "takes 1.0 MiB", "pin --range 5MiB+4KiB")
	b.expect(0, "", "set --max-dirty-age unlimited")
	b.send(storedData())
	b.stop(syscall.SIGTERM)
	// A file never sleeps, so the daemon has no wake to log.
	b.must(state.Open(b.state).LogWake(state.Wake{Time: time.Now(), Volume: "volume0", Reason: "read-miss", Offset: 12288, Length: 4096}))
	b.must(os.RemoveAll("nbd"))

	var file bytes.Buffer
	packer := zip.NewWriter(&file)
	b.must(errors.Join(packer.AddFS(os.DirFS(".")), packer.Close(), os.WriteFile(path, file.Bytes(), 0o644)))
}

func TestStoredStateDirectoriesOpenWhole(t *testing.T) {
	dir, err := filepath.Abs("testdata")
	if err == nil && *newFixture != "" {
		t.Run("storing", func(t *testing.T) { storeSite(t, filepath.Join(dir, *newFixture+".zip")) })
	}
	paths, _ := filepath.Glob(filepath.Join(dir, "*.zip"))
	if len(paths) == 0 {
		t.Fatalf("no stored caches: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { openSite(t, path) })
	}
}

func openSite(t *testing.T, path string) {
	b := emptyBench(t)
	stored, err := zip.OpenReader(path)
	b.must(err)
	b.must(errors.Join(os.CopyFS(".", stored), stored.Close()))

	b.holds("disk", storedData(), false)
	b.expect(0, "1.0 MiB dirty", "check")
	b.expect(0, "12288", "wakes --since 0")
	learned, err := state.OpenReadOnly(b.state).Get("policy/" + b.status().Cache.ID + "/1")
	b.must(errors.Join(err, new(spindown.Policy).UnmarshalBinary(learned)))

	b.serve("")
	const clean = 2<<20 + 4<<10 // warmed and pinned
	s := b.status()
	if v := s.Volumes[0]; v.CachedBytes != 1<<20+clean || s.Cache.PinnedBytes != 1<<20 || v.Counters["filled_bytes"] != clean ||
		v.Settings["max-dirty-age"] != "unlimited" {
		t.Errorf("the clean sets, the pin, the counters or the setting are lost: %+v", s)
	}
	b.expect(0, "no longer", "pin --remove --range 5MiB+4KiB")
	b.stop(syscall.SIGTERM)
	b.holds("disk", storedData(), true)
	b.expectLabel("ssd", true)
}
