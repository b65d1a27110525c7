package device

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// strayDir is in /dev, so that a file of any size gets there by a rename.
const strayDir = "/dev/ssdcached-strays"

// ClearNames makes way for the nodes of a device that is about to appear, such as ublkb0, and of its partitions. The kernel
// makes none where a file is, as one is after a write to the name while the device was away. That may be the only copy of
// what was written, so it is moved. ClearNames returns the new paths.
func ClearNames(root sysfs.Root, name string) (moved []string, _ error) {
	entries, err := os.ReadDir(root.Path("dev"))
	if err != nil {
		return nil, err
	}
	survey := root.Survey()
	for _, entry := range entries {
		partition, ok := strings.CutPrefix(entry.Name(), name+"p")
		if entry.Name() != name && (!ok || strings.Trim(partition, "0123456789") != "") {
			continue
		}
		// A node that outlived its device has a number that may now be another's. The kernel's own are in sysfs first.
		if entry.Type()&fs.ModeDevice != 0 && (isRegistered(survey, entry.Name()) || survey.Err() != nil) {
			continue
		}
		path := root.Path("dev", entry.Name())
		aside := root.Path(strayDir, entry.Name()+time.Now().Format("-20060102-150405.000"))
		if err := cmp.Or(os.MkdirAll(root.Path(strayDir), 0o700), os.Rename(path, aside)); err == nil {
			moved = append(moved, aside)
			restoreNode(survey, entry.Name())
		} else if !errors.Is(err, fs.ErrNotExist) {
			return moved, fmt.Errorf("%s is in the device's way; remove it: %w", path, err)
		}
	}
	return moved, survey.Err()
}

// restoreNode is for a device that is there already. Its users are served without a node too, so a failure is no obstacle.
func restoreNode(survey sysfs.Survey, name string) {
	if node, ok := survey.ByName(name); ok {
		_ = unix.Mknod(survey.Path("dev", name), unix.S_IFBLK|0o600, int(node.Number()))
	}
}

func isRegistered(survey sysfs.Survey, name string) bool {
	_, block := survey.ByName(name)
	return block || survey.Read("sys/class/ublk-char", name, "dev") != ""
}

// Strays describes each file that ClearNames has put aside, for as long as it is there.
func Strays(root sysfs.Root) (notices []string) {
	entries, _ := os.ReadDir(root.Path(strayDir))
	for _, entry := range entries {
		notices = append(notices, fmt.Sprintf("%s/%s was in the way of a volume's device. What it holds is not on the volume, and is lost at the next boot", strayDir, entry.Name()))
	}
	return notices
}
