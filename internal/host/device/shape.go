package device

import (
	"slices"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Shape is how a device wants to be written. It is zero for a file.
type Shape struct {
	// MinimumIO and OptimalIO are the sizes that mkfs aligns to, such as an array's chunk and stripe. Either may be 0.
	MinimumIO, OptimalIO int64
	// HostManaged says that it has zones which fail every write but the next in order, as some SMR drives do.
	HostManaged bool
}

func shapeOf(node sysfs.Node) Shape {
	whole := node.Whole()
	return Shape{MinimumIO: whole.Int("queue/minimum_io_size"), OptimalIO: whole.Int("queue/optimal_io_size"), HostManaged: hostManaged(whole)}
}

// hostManaged believes the device mapper, which shows zones unless a target such as dm-zoned deals with them. md ignores them.
func hostManaged(node sysfs.Node) bool {
	return node.Attr("queue/zoned") == "host-managed" ||
		slices.ContainsFunc(node.Lower(), func(lower sysfs.Node) bool {
			return (!node.Has("dm") || lower.Attr("queue/zoned") != "host-managed") && hostManaged(lower)
		})
}
