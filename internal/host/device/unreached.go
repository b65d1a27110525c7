package device

import (
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// unreached is a SCSI drive, as SATA, SAS and USB ones are, that the kernel's flushes stop short of. Only their driver
// guesses: the others know whether there is a cache.
type unreached struct {
	node      sysfs.Node
	sequence  string // tells it from a later drive in its place
	redundant bool   // an array above it can do without it
}

func (u unreached) same(other unreached) bool {
	return u.node.Dir() == other.node.Dir() && u.sequence == other.sequence
}

// way is a device as a flush from above meets it.
type way struct {
	node               sysfs.Node
	dropped, redundant bool
}

func unreachedDrives(survey sysfs.Survey, tops []sysfs.Node) (drives []unreached) {
	var ways []way
	follow := func(from way, nodes []sysfs.Node) {
		for _, node := range nodes {
			if next := (way{node, from.dropped, from.redundant}); !slices.Contains(ways, next) {
				ways = append(ways, next)
			}
		}
	}
	follow(way{}, tops)
	for i := 0; i < len(ways); i++ {
		w := ways[i]
		// Any layer can drop it: dm keeps the setting that its drives had when its table was loaded.
		w.dropped = w.dropped || w.node.Attr("queue/write_cache") == "write through"
		w.redundant = w.redundant || isRedundant(w.node)
		follow(w, writtenBelow(survey, w.node))
		if !w.dropped || !w.node.Has("device/scsi_disk") || w.redundant && w.node.Attr("device/state") == "offline" {
			continue
		}
		drive := unreached{w.node, w.node.Attr("diskseq"), w.redundant}
		if known := slices.IndexFunc(drives, drive.same); known >= 0 {
			drives[known].redundant = drives[known].redundant && w.redundant
		} else {
			drives = append(drives, drive)
		}
	}
	return drives
}

// isRedundant knows LVM RAID by the names of its hidden volumes, as dm-raid shows no md directory.
func isRedundant(node sysfs.Node) bool {
	return slices.Contains([]string{"raid1", "raid4", "raid5", "raid6", "raid10"}, node.Attr("md/level")) ||
		slices.ContainsFunc(node.Lower(), func(lower sysfs.Node) bool { return strings.Contains(lower.Attr("dm/name"), "_rmeta_") })
}

// writtenBelow lists the devices that a device passes its writes to.
func writtenBelow(survey sysfs.Survey, node sysfs.Node) []sysfs.Node {
	if file := node.Attr("loop/backing_file"); file != "" {
		return devicesAt(survey, file)
	}
	if strings.HasPrefix(node.Attr("dm/uuid"), "mpath-") {
		return nil // standby paths fail every command, and such drives report their cache
	}
	return node.InService()
}
