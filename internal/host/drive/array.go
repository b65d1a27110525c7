package drive

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// array is a layer that writes to its members by itself: an md array, or LVM RAID, which is md under the device mapper.
type array struct {
	node   sysfs.Node
	action string        // as in md/sync_action
	delay  time.Duration // bounds the silence before its next write of its own
	err    error         // why it is not known whether this is an array
}

// busy says why the array's drives must stay up, or gives nil.
func (a array) busy() error {
	switch {
	case a.err != nil:
		return fmt.Errorf("can't tell whether %s is an array with writes to come: %w", a.node.DevPath(), a.err)
	case a.action != "idle" && a.action != "frozen":
		return fmt.Errorf("%s is busy with a %s", a.node.DevPath(), a.action)
	}
	return nil
}

const (
	bitmapPasses = 3 // a bit is aged, cleared and written in successive passes
	delayMargin  = time.Second
)

// stackReader finds what a disk's I/O can reach. It sends the drives nothing.
type stackReader struct {
	raids func(sysfs.Node) ([]device.MapperRAID, error)
	// plain has the mapped devices that are no arrays, with what they were built on then. They are not asked again,
	// as a thin pool may read its metadata to answer.
	plain map[sysfs.Node][]sysfs.Node
}

// read lists the disk and all that it is built on, less failed members and spares, and the arrays among those.
func (r *stackReader) read(disk sysfs.Node) (stack []sysfs.Node, arrays []array) {
	stack = []sysfs.Node{disk}
	for i := 0; i < len(stack); i++ {
		node := stack[i]
		lower := node.InService()
		if action := node.Attr("md/sync_action"); action != "" { // an array without redundancy has none
			arrays = append(arrays, array{node: node, action: action, delay: metadataDelay(node)})
		}
		raids, err := r.mapperRAIDs(node, lower)
		if err != nil {
			arrays = append(arrays, array{node: node, err: err})
		}
		for _, raid := range raids {
			arrays = append(arrays, array{node: node, action: raid.Action, delay: bitmapPasses*raid.BitmapPass + delayMargin})
		}
		for _, below := range lower {
			if !slices.Contains(stack, below) && !failedIn(raids, below) {
				stack = append(stack, below)
			}
		}
	}
	return stack, arrays
}

func (r *stackReader) mapperRAIDs(node sysfs.Node, lower []sysfs.Node) ([]device.MapperRAID, error) {
	if len(lower) < 2 || !strings.HasPrefix(node.Name(), "dm-") || slices.Equal(r.plain[node], lower) {
		return nil, nil
	}
	raids, err := r.raids(node)
	if err == nil && len(raids) == 0 {
		r.plain[node] = lower
	}
	return raids, err
}

func failedIn(raids []device.MapperRAID, member sysfs.Node) bool {
	return slices.ContainsFunc(raids, func(raid device.MapperRAID) bool { return slices.Contains(raid.Failed, member.Attr("dev")) })
}

func metadataDelay(md sysfs.Node) time.Duration {
	seconds := func(attr string) time.Duration {
		value, _ := strconv.ParseFloat(md.Attr(attr), 64)
		return time.Duration(value * float64(time.Second))
	}
	delay := seconds("md/safe_mode_delay")
	if location := md.Attr("md/bitmap/location"); location != "" && location != "none" {
		delay += bitmapPasses * seconds("md/bitmap/time_base")
	}
	return delay + delayMargin
}
