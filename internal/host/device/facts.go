package device

import (
	"cmp"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Facts is what can be known of a block device or a file without opening it.
type Facts struct {
	Path  string // as given; for All, the node under /dev
	Key   string // equal exactly when two paths lead to one file or one block device now
	Name  string // as File.Identity, even where Trust is NoName
	Trust Trust
	Size  int64 // in bytes; a file's is not rounded
	File  bool
	// Instance changes when a device is plugged in again or its medium changed, and with a file's inode, size or
	// time of last write.
	Instance string
	Shape    Shape
}

// Look gives the facts of the storage at path. It opens nothing. If nothing is there, the error matches
// fs.ErrNotExist.
func Look(path string) (Facts, error) {
	stat, err := statStorage(path)
	if err != nil {
		return Facts{}, err
	}
	if isRegular(stat) {
		return lookAtFile(path, stat)
	}
	return lookAtDevice(sysfs.Host, path, stat.Rdev)
}

func lookAtFile(path string, stat *unix.Stat_t) (Facts, error) {
	name, err := readFileIdentity(unix.AT_FDCWD, path)
	if err != nil {
		return Facts{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	facts := Facts{
		Path: path, Key: fmt.Sprintf("inode %d of %d", stat.Ino, stat.Dev), Name: name, Size: stat.Size, File: true,
		Instance: fmt.Sprintf("%s/%d/%d", cmp.Or(name, fmt.Sprint(stat.Ino)), stat.Size, stat.Mtim.Nano()),
	}
	if name != "" {
		facts.Trust = OwnName
	}
	return facts, nil
}

func lookAtDevice(root sysfs.Root, path string, number uint64) (facts Facts, _ error) {
	survey := root.Survey()
	node, present := survey.ByNumber(number)
	if present {
		facts = nodeFacts(survey, node, namesInUse(survey))
		facts.Path = path
	}
	if err := survey.Err(); err != nil {
		return Facts{}, cantTell("what "+path+" is", err)
	}
	if !present {
		return Facts{}, fmt.Errorf("the kernel has no device behind %s: %w", path, fs.ErrNotExist)
	}
	return facts, nil
}

// cantTell does not wrap its cause, so that a file missing from /sys is never taken for a missing device.
func cantTell(what string, cause error) error {
	return fmt.Errorf("can't tell %s: %s", what, cause.Error())
}

func nodeFacts(survey sysfs.Survey, node sysfs.Node, names reporters) Facts {
	return Facts{
		Path: node.DevPath(), Key: fmt.Sprint("device ", node.Number()), Name: nodeIdentity(node),
		Trust: names.trust(node.Whole()), Size: node.Size(), Shape: shapeOf(node),
		Instance: fmt.Sprintf("%s/%s/%d", survey.Read(bootID), node.Whole().Attr("diskseq"), node.Start()),
	}
}

// All lists the block devices that could be someone's disk or cache. It opens nothing.
func All() ([]Facts, error) { return all(sysfs.Host) }

func all(root sysfs.Root) ([]Facts, error) {
	survey := root.Survey()
	names := namesInUse(survey)
	var list []Facts
	for _, node := range survey.All() {
		if isCandidate(survey, node) {
			list = append(list, nodeFacts(survey, node, names))
		}
	}
	if err := survey.Err(); err != nil {
		return nil, cantTell("which devices are present", err)
	}
	return list, nil
}

func isCandidate(survey sysfs.Survey, node sysfs.Node) bool {
	return isVisible(node) && isVisible(node.Whole()) && !namedLike(node, "ram", "zram") &&
		!isMember(node) && !isMember(node.Whole()) && !onVolume(survey, node)
}

// isVisible leaves out empty slots, and the hidden device that NVMe lists for each path to a namespace.
func isVisible(node sysfs.Node) bool { return node.Size() > 0 && node.Attr("hidden") != "1" }

// isMember does not count the partitions that kpartx maps, which leave their disk a disk.
func isMember(node sysfs.Node) bool {
	return slices.ContainsFunc(node.Holders(), func(holder sysfs.Node) bool {
		return !strings.HasPrefix(holder.Attr("dm/uuid"), "part")
	})
}

// onVolume tells whether a device is, or is stacked on, one of the kinds that volumes are served as.
func onVolume(survey sysfs.Survey, node sysfs.Node) bool {
	return slices.ContainsFunc(stackThroughLoops(survey, node), sysfs.Node.MayBeVolume)
}

func namedLike(node sysfs.Node, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(node.Name(), prefix) })
}

// byArrival matches the kernel's own names, and the links that only respell its numbers.
var byArrival = regexp.MustCompile(`^/dev/((sd|vd|xvd|hd|dasd)[a-z]+\d*|(nvme|loop|md|md_d|md/|md/d|dm-|mmcblk|nbd|ublkb|rbd|zd|bcache|pmem|sr|ram|zram)\d[^/]*|(block|disk/by-diskseq)/.*)$`)

// Steady is false for a name that the kernel hands out in order of arrival, such as /dev/sdb1, which may lead to
// another disk tomorrow. It judges the name alone, which need not exist.
func Steady(path string) bool {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	return !byArrival.MatchString(path)
}
