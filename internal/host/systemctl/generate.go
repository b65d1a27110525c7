package systemctl

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const zfsOrder = "ssdcached-zfs.target"

// Generate writes into a generator's directory what the units need to know of the places that the daemon uses.
func Generate(root sysfs.Root, dir string, places ...string) error {
	places = slices.DeleteFunc(slices.Clone(places), func(place string) bool { return !filepath.IsAbs(place) || sysfs.Within(place, "/dev") })
	text := "[Unit]\n"
	for _, place := range places {
		text += "RequiresMountsFor=" + strings.ReplaceAll(strconv.Quote(filepath.Clean(place)), "%", "%%") + "\n"
	}
	var err error
	for _, unit := range []string{"ssdcached.service", "ssdcached-shutdown.service"} {
		dropIns := filepath.Join(dir, unit+".d")
		err = errors.Join(err, os.MkdirAll(dropIns, 0o755), os.WriteFile(filepath.Join(dropIns, "places.conf"), []byte(text), 0o644))
	}
	// The daemon can't start both before ZFS imports its pools and after it has mounted one.
	if slices.ContainsFunc(places, func(place string) bool { return mountedByZFS(root, place) }) {
		err = errors.Join(err, os.Symlink(os.DevNull, filepath.Join(dir, zfsOrder)))
	}
	return err
}

// mountedByZFS reads the lists from which zfs-mount-generator makes mount units.
func mountedByZFS(root sysfs.Root, place string) bool {
	lists, _ := filepath.Glob(root.Path("etc/zfs/zfs-list.cache/*"))
	for _, list := range lists {
		text, _ := os.ReadFile(list) // the generator can't use it either
		for line := range strings.Lines(string(text)) {
			// The name, the mount point and canmount come first.
			if fields := strings.Split(strings.TrimSpace(line), "\t"); len(fields) > 2 && fields[1] != "/" && fields[2] != "off" && sysfs.Within(place, fields[1]) {
				return true
			}
		}
	}
	return false
}
