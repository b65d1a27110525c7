package device

import (
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Trust is how much a hardware name says.
type Trust uint8

const (
	// NoName is no name, a known placeholder, or one that two present devices report.
	NoName Trust = iota
	// BridgeName came through a USB bridge, so it may name the enclosure and not the drive.
	BridgeName
	// OwnName is the drive's, array's or file's own.
	OwnName
)

// reporters lists, for each hardware name, the different disks that report it.
type reporters map[string][]sysfs.Node

func namesInUse(survey sysfs.Survey) reporters {
	names := reporters{}
	for _, node := range survey.All() {
		if !node.IsPartition() && isVisible(node) {
			if name, disk := nodeIdentity(node), diskBehind(node); !slices.Contains(names[name], disk) {
				names[name] = append(names[name], disk)
			}
		}
	}
	return names
}

// diskBehind gives the multipath device that a node is a path of, or else the node.
func diskBehind(node sysfs.Node) sysfs.Node {
	for _, holder := range node.Holders() {
		if strings.HasPrefix(holder.Attr("dm/uuid"), "mpath-") {
			return holder
		}
	}
	return node
}

func (r reporters) trust(whole sysfs.Node) Trust {
	name := nodeIdentity(whole)
	if name == "" || len(r[name]) > 1 || isPlaceholder(name) {
		return NoName
	}
	if _, bridged := whole.USB(); bridged {
		return BridgeName
	}
	return OwnName
}
