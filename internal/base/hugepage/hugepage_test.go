package hugepage

import (
	"os"
	"regexp"
	"testing"
)

func TestOnlyALargeTableAsksForHugePages(t *testing.T) {
	if _, err := os.Stat("/sys/kernel/mm/transparent_hugepage"); err != nil {
		t.Skip("this kernel has no huge pages")
	}
	advised := func() int {
		mappings, err := os.ReadFile("/proc/self/smaps")
		if err != nil {
			t.Fatal(err)
		}
		return len(regexp.MustCompile(`VmFlags:.* hg`).FindAll(mappings, -1))
	}
	before := advised()
	if empty, small := Make[uint64](0), Make[uint64](1000); len(empty) != 0 || len(small) != 1000 || advised() != before {
		t.Errorf("small tables have %d and %d entries, and %d mappings more are advised", len(empty), len(small), advised()-before)
	}
	if large := Make[uint64](size); len(large) != size || advised() == 0 {
		t.Errorf("a large table has %d entries, and %d mappings are advised", len(large), advised())
	}
}
