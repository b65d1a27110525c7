package main

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
)

func TestTheSSDIsReplacedUnderAClient(t *testing.T) {
	b := newBench(t)
	b.configure("cache = %q", b.absolute("ssd"))
	b.serve("--config c.toml")
	data, conn := b.write()
	b.expect(1, "same device", "replace-cache --cache ssd")
	b.expect(0, "still names", "replace-cache --cache new --cache-size 32MiB")
	if old, err := os.ReadFile("ssd"); err != nil || len(bytes.Trim(old, "\x00")) > 0 {
		t.Errorf("the old file is not blank: %v", err)
	}

	for _, field := range []any{uint32(0x25609513), uint32(0), [2]uint64{}, uint32(len(data))} {
		b.must(binary.Write(conn, binary.BigEndian, field))
	}
	reply := make([]byte, 16+len(data))
	if _, err := io.ReadFull(conn, reply); err != nil || !bytes.Equal(reply[16:], data) {
		t.Fatalf("the client can't read its data: %v", err)
	}
	if status := b.status(); status.Cache.Path != b.absolute("new") || status.Volumes[0].Counters["read_misses"] != 0 {
		t.Errorf("got %+v", status)
	}

	// The file that still names the old SSD leads commands to the daemon, and the next daemon to the new SSD.
	data, _ = b.write()
	b.expect(0, "earlier", "replace-cache --cache new --config c.toml")
	b.stop(syscall.SIGKILL)
	b.must(os.Remove("ssd"))
	b.serve("--config c.toml")
	b.expect(0, "wrote back", "drain --config c.toml")
	b.holds("disk", data, true)
	b.stop(syscall.SIGTERM)
}

func TestAMissingSSDIsReplacedAtItsOwnPlace(t *testing.T) {
	b := newBench(t)
	b.must(os.Remove("ssd"))
	b.serve("")
	b.write()
	b.expect(0, "Moved", "replace-cache --cache ssd --cache-size 16MiB")
	data, _ := b.write()
	if status := b.status(); status.DirtyBytes == 0 || len(status.Cache.Problems) > 0 {
		t.Errorf("got %+v", status)
	}
	b.stop(syscall.SIGKILL)
	b.expect(0, "wrote back", "drain")
	b.holds("disk", data, true)
}

func TestTheConfigurationMayNameTheNewSSDAlready(t *testing.T) {
	for _, running := range []bool{false, true} {
		b := newBench(t)
		if running {
			b.serve("")
		}
		b.configure("cache = %q", b.absolute("new"))
		if said := b.expect(0, "Moved", "replace-cache --cache new --cache-size 16MiB --config c.toml"); strings.Contains(said, "Warning") {
			t.Error(said)
		}
		if running {
			b.stop(syscall.SIGTERM)
		}
	}
}

func TestAClientThatHoldsUpADetachOutlastsAReplacement(t *testing.T) {
	b := newBench(t)
	b.serve("")
	_, conn := b.write()
	b.expect(0, "still in use", "detach")
	b.expect(0, "Moved", "replace-cache --cache new --cache-size 16MiB")
	b.await("the volume", func() bool {
		volumes := b.status().Volumes
		if len(volumes) == 0 {
			t.Fatal("the volume was detached under its client")
		}
		return volumes[0].Device != ""
	})
	b.must(conn.Close())
	b.await("the detach", func() bool { return len(b.status().Volumes) == 0 })
	b.stop(syscall.SIGTERM)
}
