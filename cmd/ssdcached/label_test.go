package main

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// tool runs another program on the bench's files, and returns what it said.
func (b *bench) tool(call string) (said string, succeeded bool) {
	words := strings.Fields(call)
	out, err := exec.Command(words[0], words[1:]...).CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		b.Skip(err)
	}
	return string(out), err == nil
}

func (b *bench) expectLabel(path string, want bool) {
	b.Helper()
	if said, _ := b.tool("blkid -p " + path); strings.Contains(said, `LABEL="ssdcached"`) != want {
		b.Fatalf("blkid says %q", said)
	}
}

func TestACacheOutlivesWipefsAndGetsItsLabelBack(t *testing.T) {
	b, data := newDirtyBench(t)
	b.expectLabel("ssd", true)
	b.tool("wipefs -a ssd")
	b.expectLabel("ssd", false)
	b.expect(1, "no flag wipes", "init --force --backing disk --cache ssd")
	b.expect(0, "wrote back 1.0 MiB", "drain")
	b.holds("disk", data, true)
	b.expectLabel("ssd", true)
	b.expect(0, "Made a cache", "init --backing disk --cache ssd")
	b.expectLabel("ssd", true)
}

func TestMkfsHesitatesOverACache(t *testing.T) {
	b := emptyBench(t)
	b.must(os.WriteFile("disk", make([]byte, 8<<20), 0o600))
	b.expect(0, "untouched", "init --backing disk --cache ssd --cache-size 304MiB") // XFS wants 300
	for _, mkfs := range []string{"mkfs.xfs", "mkfs.btrfs"} {
		if said, succeeded := b.tool(mkfs + " ssd"); succeeded || !strings.Contains(said, "existing filesystem") {
			t.Errorf("%s said: %s", mkfs, said)
		}
	}
	b.expect(0, "sound", "check")
	b.tool("mkfs.ext4 -qF -L ssdcached ssd")
	b.expect(1, "ext4 filesystem", "init --backing disk --cache ssd")
}
