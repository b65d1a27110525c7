package sysfs

import (
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

const sampleMounts = `36 35 98:3 /sub /mnt/my\040films rw,noatime master:1 shared:2 - ext4 /dev/sda3 rw,errors=continue
37 35 0:40 / /run rw - tmpfs  rw
damaged`

func TestMountsAreUnescapedAndMayLackASource(t *testing.T) {
	mounts := parseMounts(sampleMounts)
	if len(mounts) != 2 {
		t.Fatalf("got %+v", mounts)
	}
	if m := mounts[0]; m.Point != "/mnt/my films" || m.Number != unix.Mkdev(98, 3) || m.Source != "/dev/sda3" ||
		!slices.Equal(m.Options, []string{"rw", "noatime", "rw", "errors=continue"}) {
		t.Errorf("got %+v", m)
	}
	if m := mounts[1]; m.Type != "tmpfs" || m.Source != "" {
		t.Errorf("got %+v", m)
	}
}

func FuzzParseMounts(f *testing.F) {
	f.Add(sampleMounts)
	f.Add(`1 1 1:1 / \777\04 rw - a b c`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, mount := range parseMounts(text) {
			if len(mount.Point) > len(text) || len(mount.Options) < 2 {
				t.Errorf("got %+v", mount)
			}
		}
	})
}
