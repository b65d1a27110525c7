package daemon

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

func TestTheLastDaemonLeavesAMountPointEmpty(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	if err := os.Mkdir(path, 0o700); err != nil {
		t.Fatal(err)
	}
	dir := fixedStateDir{hostStateDir(path), identifyDirectory(path)}
	values, store := dir.Open(false)
	writeAll := func() error {
		return errors.Join(dir.Write(&Record{}), values.Put("name", []byte("value")), values.LogWake(state.Wake{}), store.Save(true, nil))
	}
	if err := errors.Join(writeAll(), os.Rename(path, path+".unmounted"), os.Mkdir(path, 0o700)); err != nil {
		t.Fatal(err)
	}
	if err := writeAll(); !errors.Is(err, errStateUnmounted) || !dir.Empty() {
		t.Errorf("another directory at the same path was written to (%v)", err)
	}
}
