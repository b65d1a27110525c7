// Package users tells what uses a block device. It sends the device no I/O, so the disk behind it may sleep.
package users

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/contents"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Pools gives the sorted names of all that can span devices and is built on this one or its partitions, at any height.
// What contents.Pools knows too has the same name there.
func Pools(path string) ([]string, error) {
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return nil, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFBLK {
		return nil, fmt.Errorf("%s is not a block device", path)
	}
	pools, err := poolsOn(sysfs.Host, stat.Rdev)
	if err != nil {
		// Not wrapped, so that a file missing from /sys is never taken for a missing device.
		return nil, fmt.Errorf("can't tell what is built on %s: %s", path, err.Error())
	}
	return pools, nil
}

func poolsOn(root sysfs.Root, number uint64) ([]string, error) {
	survey := root.Survey()
	bottom, ok := survey.ByNumber(number)
	if !ok {
		survey.Fail(unix.ENODEV)
		return nil, survey.Err()
	}
	var pools []string
	for _, node := range upwards(survey, bottom) {
		if node != bottom {
			pools = append(pools, arrayName(node), mappingName(node))
		}
		if uuid, _ := survey.Btrfs(node); uuid != "" {
			pools = append(pools, contents.PoolName("btrfs", uuid))
		}
		pools = append(pools, contents.PoolOf(udevProperties(survey.Read("run/udev/data", "b"+node.Attr("dev")))))
	}
	slices.Sort(pools)
	return slices.DeleteFunc(slices.Compact(pools), func(name string) bool { return name == "" }), survey.Err()
}

// upwards lists a device and all that is built on it.
func upwards(survey sysfs.Survey, bottom sysfs.Node) []sysfs.Node {
	loops := map[sysfs.Node][]sysfs.Node{} // which the kernel does not list as holders
	for _, node := range survey.All() {
		if lower, ok := survey.ByPath(node.Attr("loop/backing_file")); ok {
			loops[lower] = append(loops[lower], node)
		}
	}
	nodes := []sysfs.Node{bottom}
	for i := 0; i < len(nodes); i++ {
		for _, upper := range slices.Concat(nodes[i].Partitions(), nodes[i].Holders(), loops[nodes[i]]) {
			if !slices.Contains(nodes, upper) {
				nodes = append(nodes, upper)
			}
		}
	}
	return nodes
}

func arrayName(node sysfs.Node) string {
	if !node.Has("md") {
		return ""
	}
	uuid, err := hex.DecodeString(strings.ReplaceAll(node.Attr("md/uuid"), "-", ""))
	if err != nil || len(uuid) != 16 || [16]byte(uuid) == [16]byte{} { // the kernel does not know that of external metadata
		return contents.PoolName("md", node.Name())
	}
	if node.Attr("md/metadata_version") == "0.90" { // four words in the machine's order, which blkid gives as numbers
		for word := range slices.Chunk(uuid, 4) {
			binary.BigEndian.PutUint32(word, binary.NativeEndian.Uint32(word))
		}
	}
	return contents.PoolName("md", fmt.Sprintf("%x-%x-%x-%x-%x", uuid[:4], uuid[4:6], uuid[6:8], uuid[8:10], uuid[10:]))
}

func mappingName(node sysfs.Node) string {
	const groupLength = 32 // a logical volume's UUID is its group's and then its own
	uuid := node.Attr("dm/uuid")
	if ids, ok := strings.CutPrefix(uuid, "LVM-"); ok && len(ids) > groupLength {
		return contents.PoolName("lvm", ids[:groupLength])
	}
	if node.Has("dm") && len(node.Lower()) > 1 {
		return contents.PoolName("dm", cmp.Or(uuid, node.Attr("dm/name")))
	}
	return ""
}

// udevProperties reads a device's entry in udev's database.
func udevProperties(entry string) map[string]string {
	properties := map[string]string{}
	for line := range strings.SplitSeq(entry, "\n") {
		if property, ok := strings.CutPrefix(line, "E:"); ok {
			key, value, _ := strings.Cut(property, "=")
			properties[key] = value
		}
	}
	return properties
}
