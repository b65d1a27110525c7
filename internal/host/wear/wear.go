// Package wear asks NVMe and SATA SSDs how worn they are. It sends nothing to any other drive.
package wear

import (
	"encoding/binary"
	"errors"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// ErrNotAsked is the answer for a device that is not surely an NVMe or SATA SSD. It has not been opened.
var ErrNotAsked = errors.New("not an NVMe or SATA SSD")

// Report is what a drive says of itself. The figures are percentages, and nil where it gives none.
type Report struct {
	// Used is the share of its rated writes. It may pass 100.
	Used *int `json:"used_percent,omitempty"`
	// Spare is what is left of its reserve of blocks, which it calls too little at SpareThreshold.
	Spare          *int `json:"spare_percent,omitempty"`
	SpareThreshold *int `json:"spare_threshold_percent,omitempty"`
	// Warnings are the drive's own signs of failure, in words.
	Warnings []string `json:"warnings,omitempty"`
}

// Read asks the device at a path under /dev. It blocks until the drive answers, which a failing one may not for minutes.
func Read(root sysfs.Root, path string) (Report, error) {
	node, ok := root.ByPath(path)
	switch {
	case !ok || node.IsPartition() || node.Attr("queue/rotational") != "0":
		return Report{}, ErrNotAsked
	case strings.HasPrefix(node.Name(), "nvme"):
		return readNVMe(root.Path(node.DevPath()))
	case isSATAFlash(node):
		return readATA(root.Path(node.DevPath()), node.Attr("device/model"))
	}
	return Report{}, ErrNotAsked
}

// isSATAFlash trusts no USB bridge, as those call hard disks solid, and some reset on a SMART command.
func isSATAFlash(node sysfs.Node) bool {
	if _, usb := node.USB(); usb || node.Attr("device/vendor") != "ATA" {
		return false
	}
	// A udev rule can overrule queue/rotational, but not the drive's own word, which newer kernels show.
	const rotationRate, doesNotRotate = 4, 1
	page := node.Raw("device/vpd_pgb1")
	return len(page) < rotationRate+2 || binary.BigEndian.Uint16(page[rotationRate:]) == doesNotRotate
}

func percent(value byte) *int { return new(int(value)) }
