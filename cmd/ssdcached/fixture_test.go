package main

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/host/device"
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
	storeHealth(b)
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

// storedDisk is the key of the drive model and the scan in every fixture but that of format 1, which has neither.
const storedDisk = "serial:stored"

var storedFinding = scan.Finding{Extent: scan.Extent{Offset: 1 << 20, Length: 4096}, Kind: scan.Unreadable}

// storeHealth keeps them under a name, as a file's own does not survive being copied.
func storeHealth(b *bench) {
	b.expect(0, "read all", "scan disk")
	store := state.Open(b.state)
	identity, err := device.IdentityOf("disk")
	b.must(err)
	scanned, err := scan.Load(store, diskmodel.DiskKey(identity, "disk"))
	b.must(err)
	scanned.Findings = append(scanned.Findings, storedFinding)
	b.must(errors.Join(scan.Save(store, storedDisk, scanned), diskmodel.Save(store, storedDisk, diskmodel.Reference(1e12))))
}

func openHealth(b *bench) {
	store := state.OpenReadOnly(b.state)
	model, modelErr := diskmodel.Load(store, storedDisk)
	scanned, scanErr := scan.Load(store, storedDisk)
	if b.must(errors.Join(modelErr, scanErr)); model == nil || model.C0 <= 0 || scanned == nil || !slices.Contains(scanned.Findings, storedFinding) {
		b.Errorf("the drive model is %+v, and the scan %+v", model, scanned)
	}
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

	if filepath.Base(path) != "format-1.zip" {
		openHealth(b)
	}

	b.serve("")
	s := b.status()
	clean := s.Volumes[0].Counters["filled_bytes"] // warmed, and pinned as a block or as its set
	if v := s.Volumes[0]; clean < 2<<20+4<<10 || v.CachedBytes != 1<<20+int64(clean) || s.Cache.PinnedBytes != 1<<20 ||
		v.Settings["max-dirty-age"] != "unlimited" {
		t.Errorf("the clean sets, the pin, the counters or the setting are lost: %+v", s)
	}
	b.expect(0, "no longer", "pin --remove --range 5MiB+4KiB")
	b.stop(syscall.SIGTERM)
	b.holds("disk", storedData(), true)
	b.expectLabel("ssd", true)
	if size := b.status().Cache.SizeBytes; size != s.Cache.SizeBytes {
		t.Errorf("the daemon gave the size %d to a cache of %d", s.Cache.SizeBytes, size)
	}
}
