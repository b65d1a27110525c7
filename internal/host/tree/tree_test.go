package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// changingRoot gives a new descriptor each time, and closes the last.
func changingRoot(t *testing.T, dir string) func() (int, error) {
	var last *os.File
	t.Cleanup(func() { last.Close() })
	return func() (int, error) {
		next, err := os.Open(dir)
		last.Close()
		last = next
		return int(next.Fd()), err
	}
}

func TestAWalkSeesEachEntryOnceAndFollowsNoLink(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	must(t, os.MkdirAll(filepath.Join(dir, "a/b"), 0o700))
	must(t, os.WriteFile(filepath.Join(outside, "secret"), nil, 0o600))
	must(t, os.Symlink(outside, filepath.Join(dir, "a/link")))
	const files = 2000 // several listings' worth
	for n := range files {
		must(t, os.WriteFile(filepath.Join(dir, "a/b", fmt.Sprint("file ", n)), nil, 0o600))
	}
	seen := map[string]int{}
	must(t, Tree{Root: changingRoot(t, dir), Start: "a"}.Walk(func(_ int, name string, _ *unix.Stat_t) error {
		if seen[name]++; seen[name] > 1 {
			t.Errorf("%s was seen twice", name)
		}
		return nil
	}))
	if len(seen) != files+3 || seen["a/link"] != 1 {
		t.Errorf("saw %d entries, want %d", len(seen), files+3)
	}
	root, _ := changingRoot(t, dir)()
	if _, err := Open(root, "a/link/secret"); err == nil {
		t.Error("a link was followed")
	}
}

func TestAWalkFailsForItsStartAloneAndEndsWithItsRoot(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "bad"), nil, 0o600))
	visit := func(_ int, name string, _ *unix.Stat_t) error { return map[string]error{"bad": unix.EIO}[name] }
	var skipped error
	tree := Tree{Root: changingRoot(t, dir), Start: ".", Skipped: func(err error) { skipped = err }}
	if err := tree.Walk(visit); err != nil || !errors.Is(skipped, unix.EIO) {
		t.Errorf("a bad entry gave %v, and was reported as %v", err, skipped)
	}
	if tree.Start = "absent"; !errors.Is(tree.Walk(visit), fs.ErrNotExist) {
		t.Error("an absent start is no error")
	}
	root, calls := tree.Root, 0
	tree.Start, tree.Root = ".", func() (int, error) {
		if calls++; calls == 3 {
			return -1, unix.ECANCELED
		}
		return root()
	}
	if err := tree.Walk(visit); !errors.Is(err, unix.ECANCELED) || calls != 3 {
		t.Errorf("the walk ended with %v after %d calls", err, calls)
	}
}
