package device

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestProbeFindsWhatTheRealToolsMake(t *testing.T) {
	for command, want := range map[string]string{
		"mkfs.ext4 -q -E lazy_journal_init=1": "ext4", "mkfs.xfs -q": "XFS", "mkfs.nilfs2 -q": "NILFS2", "mkfs.btrfs -q": "btrfs",
		"mkfs.vfat": "FAT", "mkswap": "swap", "make-bcache -B": "bcache", "make-bcache -C": "bcache",
	} {
		t.Run(command, func(t *testing.T) {
			words, path := strings.Fields(command), filepath.Join(t.TempDir(), "image")
			if _, err := exec.LookPath(words[0]); err != nil {
				t.Skip(err)
			}
			must(t, os.WriteFile(path, nil, 0o600))
			must(t, os.Truncate(path, 320<<20))
			if output, err := exec.Command(words[0], append(words[1:], path)...).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			if found, err := Probe(mustOpen(t, path, Options{ReadOnly: true})); err != nil || len(found) != 1 || !strings.Contains(found[0], want) {
				t.Errorf("found %q, %v", found, err)
			}
		})
	}
}

func TestProbeLooksAtBothEnds(t *testing.T) {
	const size = 2<<20 + 512 // not a multiple of the alignments that formats round to
	for _, c := range []struct {
		offset      int
		magic, want string
	}{
		{0, "", ""},
		{510, "\x55\xaa", "an MBR partition table"},
		{510, "\x55\xaaEFI PART", "a GPT partition table"},
		{size - 512, "EFI PART", "a GPT partition table"},
		{512, "LABELONE", "an LVM physical volume"},
		{0, "LUKS\xba\xbe", "a LUKS encrypted volume"},
		{2<<20 - 8192, mdMagic, "an md RAID member"},
		{2<<20 - 65536, mdMagic, "an md RAID member"},
	} {
		image := make([]byte, size)
		copy(image[c.offset:], c.magic)
		if found, err := Probe(bytes.NewReader(image)); err != nil || strings.Join(found, ",") != c.want {
			t.Errorf("%q at %d: %q, %v", c.magic, c.offset, found, err)
		}
	}
}

func FuzzProbe(f *testing.F) {
	f.Add([]byte{})
	f.Add([]byte("XFSB"))
	f.Add(make([]byte, 4096))
	f.Fuzz(func(t *testing.T, image []byte) {
		found, err := Probe(bytes.NewReader(image))
		if err != nil || slices.Contains(found, "an XFS filesystem") != bytes.HasPrefix(image, []byte("XFSB")) {
			t.Errorf("%q, %v", found, err)
		}
	})
}
