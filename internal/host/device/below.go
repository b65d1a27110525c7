package device

import (
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// devices lists the block devices that the File's writes go to first: its own, or those of its filesystem.
func (f *File) devices(survey sysfs.Survey) []sysfs.Node {
	var stat unix.Stat_t
	if err := unix.Fstat(f.fd, &stat); err != nil {
		survey.Fail(err)
		return nil
	}
	if node, ok := survey.ByNumber(storageOf(&stat).device); ok {
		return []sysfs.Node{node}
	}
	if !f.regular {
		return nil
	}
	path, _ := locate(survey, f.Place())
	return devicesAt(survey, path)
}

// devicesAt gives the block device at an absolute path, or else those of the filesystem there.
func devicesAt(survey sysfs.Survey, path string) []sysfs.Node {
	if node, ok := survey.ByPath(path); ok {
		return []sysfs.Node{node}
	}
	mount, _ := survey.MountOf(path)
	return survey.Devices(mount)
}

// SwapOnVolume tells whether any swap space lies on one of the kinds of device that volumes are served as, at any
// depth. It opens nothing, and says yes if it can't tell.
func SwapOnVolume(root sysfs.Root) bool {
	survey := root.Survey()
	for _, path := range survey.Swaps() {
		if slices.ContainsFunc(devicesAt(survey, path), func(node sysfs.Node) bool { return onVolume(survey, node) }) {
			return true
		}
	}
	return survey.Err() != nil
}
