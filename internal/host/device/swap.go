package device

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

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
