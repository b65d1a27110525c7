package contents

import (
	"encoding/binary"
	"os"
	"slices"
	"strings"
	"testing"
)

// btrfsStart is as much of a btrfs member as blkid asks for.
func btrfsStart(t *testing.T, uuid string) []byte {
	if _, err := findProgram("mkfs.btrfs"); err != nil {
		t.Skip("there is no mkfs.btrfs")
	}
	path := t.TempDir() + "/member"
	must(t, os.WriteFile(path, nil, 0o600))
	must(t, os.Truncate(path, 32<<20))
	if made, err := run(t.Context(), nil, "mkfs.btrfs", "--mixed", "-U", uuid, path); err != nil || made.status != 0 {
		t.Fatal(made, err)
	}
	member, err := os.ReadFile(path)
	must(t, err)
	return member[:128<<10]
}

func TestADiskAndItsKnownPartsNameTheSamePools(t *testing.T) {
	const first, second = "11111111-4455-4677-8899-aabbccddeeff", "22222222-4455-4677-8899-aabbccddeeff"
	const size, length = 80 << 20, 16 << 20
	starts, table := []int64{1 << 20, 17 << 20, 33 << 20, 100 << 20}, make([]byte, 512)
	copy(table[510:], "\x55\xaa")
	for i, start := range starts {
		entry := table[446+16*i:]
		entry[4] = 0x83
		binary.LittleEndian.PutUint32(entry[8:], uint32(start/512))
		binary.LittleEndian.PutUint32(entry[12:], length/512)
	}
	a, b := btrfsStart(t, first), btrfsStart(t, second)
	check := func(parts map[int64][]byte, want ...string) {
		t.Helper()
		file, err := os.Create(t.TempDir() + "/disk")
		must(t, err)
		defer file.Close()
		must(t, file.Truncate(size))
		for offset, part := range parts {
			_, err := file.WriteAt(part, offset)
			must(t, err)
		}
		found, err := Read(t.Context(), file.Name())
		must(t, err)
		pools, err := Pools(t.Context(), 20<<40, parts, found.Starts)
		if err != nil || !slices.Equal(pools, want) || !slices.Equal(found.Pools, want) {
			t.Errorf("the disk has %q and its parts %q, %v; want %q", found.Pools, pools, err, want)
		}
	}
	check(map[int64][]byte{0: table})
	check(map[int64][]byte{0: a}, "btrfs:"+first)
	check(map[int64][]byte{0: table, starts[0]: b, starts[1]: a, starts[2]: b}, "btrfs:"+first, "btrfs:"+second)
}

func TestOnlyPlacesWithDataAreProbed(t *testing.T) {
	log := t.TempDir() + "/log"
	fakeBlkid(t, "echo $2+$4 >>"+log+"; echo ID_FS_TYPE=zfs_member; echo ID_FS_UUID_ENC=7")
	parts := map[int64][]byte{1000: make([]byte, 1000), 1990: append(make([]byte, 10), 1)}
	pools, err := Pools(t.Context(), 4000, parts, []int64{3000, 1000, 2000, 9000})
	must(t, err)
	runs, err := os.ReadFile(log)
	must(t, err)
	if !slices.Equal(pools, []string{"zfs:7"}) || !slices.Equal(strings.Fields(string(runs)), []string{"0+4000", "2000+1000"}) {
		t.Errorf("%q after %q", pools, runs)
	}
	fakeBlkid(t, "exit 4")
	if _, err := Pools(t.Context(), 4000, parts, nil); err == nil {
		t.Error("a failure is taken for no pools")
	}
}
