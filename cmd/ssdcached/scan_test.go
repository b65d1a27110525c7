package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

func TestScanSuitsCron(t *testing.T) {
	dir := t.TempDir()
	disk := filepath.Join(dir, "disk")
	if err := os.WriteFile(disk, make([]byte, 8<<20), 0o644); err != nil {
		t.Fatal(err)
	}
	expect := func(wantStatus int, want string, args ...string) {
		t.Helper()
		status, out, errs := runHealthCommand(t, dir, append([]string{"scan", disk}, args...)...)
		if status != wantStatus || !strings.Contains(out+errs, want) || want == "" && out+errs != "" {
			t.Fatalf("%q: status %d, %q, %q", args, status, out, errs)
		}
	}
	expect(1, "has not been scanned", "--last")
	expect(1, "need a daemon", "--while-awake")
	expect(2, "rewrite", "--rewrite", "--restart")
	expect(0, "not finished", "--for", "0.001us")
	expect(0, "", "--quiet")
	expect(0, `"complete": true`, "--last", "--json")

	identity, err := device.IdentityOf(disk)
	if err != nil {
		t.Fatal(err)
	}
	store := state.Open(filepath.Join(dir, "state"))
	saved, err := scan.Load(store, diskmodel.DiskKey(identity, disk))
	if err != nil || saved == nil {
		t.Fatal(saved, err)
	}
	saved.Findings = []scan.Finding{{Extent: scan.Extent{Offset: 1 << 20, Length: 4096}, Kind: scan.Unreadable}}
	if err := scan.Save(store, diskmodel.DiskKey(identity, disk), saved); err != nil {
		t.Fatal(err)
	}
	expect(1, "Data is at risk", "--last", "--quiet")
	expect(1, "1048576", "--for", "0.001us") // a new pass does not forget it before it has been there
	expect(0, "No unreadable")
}

func TestScanThroughTheDaemon(t *testing.T) {
	b := newBench(t)
	b.serve("")
	b.expect(0, "read all 8.0 MiB", "scan disk --while-awake")
	if _, err := daemon.LoadModelsCall.Call(t.Context(), b.state, control.None{}, nil); err != nil {
		t.Error(err)
	}
}
