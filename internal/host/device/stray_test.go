package device

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs/sysfstest"
)

func TestOnlyWhatIsInTheWayIsPutAsideAndNothingIsLost(t *testing.T) {
	m := sysfstest.New(t)
	for _, name := range []string{"ublkb1", "ublkb1p2", "ublkb10", "ublkb1private"} {
		m.Write("dev/"+name, name)
	}
	moved, err := ClearNames(m.Root, "ublkb1")
	must(t, err)
	if len(moved) != 2 || len(Strays(m.Root)) != 2 {
		t.Fatalf("moved %q, and tells of %q", moved, Strays(m.Root))
	}
	for i, name := range []string{"ublkb1", "ublkb1p2"} {
		if _, err := os.Lstat(m.Path("dev", name)); err == nil || m.Read(strayDir, filepath.Base(moved[i])) != name {
			t.Errorf("%s is still there, or is not in %s", name, moved[i])
		}
	}
}
