package sysfs

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Mount is a mounted filesystem.
type Mount struct {
	ID      int
	Number  uint64 // as in st_dev
	Root    string // the part of the filesystem that shows at Point
	Point   string
	Type    string
	Source  string
	Options []string // the mount's and the filesystem's
}

// Mounts lists this process's mounts, oldest first.
func (r Root) Mounts() []Mount {
	const table = "proc/self/mountinfo"
	r.require(table)
	return parseMounts(r.Read(table))
}

func parseMounts(text string) []Mount {
	var mounts []Mount
	for line := range strings.Lines(text) {
		parsed, _ := mountinfo.GetMountsFromReader(strings.NewReader(line), nil) // singly, so that a bad line hides no other
		for _, m := range parsed {
			options := strings.Split(m.Options+","+m.VFSOptions, ",")
			for i := range options {
				options[i] = unescape(options[i])
			}
			mounts = append(mounts, Mount{m.ID, unix.Mkdev(uint32(m.Major), uint32(m.Minor)), m.Root, m.Mountpoint, m.FSType, m.Source, options})
		}
	}
	return mounts
}

// unescape undoes the kernel's escapes in mount options and in the paths of swap files.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`, `\054`, ",", `\075`, "=").Replace

// Within tells whether a clean, absolute path is dir or lies under it.
func Within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// MountOf finds the mount that holds an absolute path free of links.
func (r Root) MountOf(path string) (mount Mount, found bool) {
	for _, candidate := range r.Mounts() {
		if Within(path, candidate.Point) && len(candidate.Point) >= len(mount.Point) {
			mount, found = candidate, true
		}
	}
	return mount, found
}

// Devices lists the block devices that a filesystem is directly on. It finds none for tmpfs, NFS or ZFS.
func (r Root) Devices(mount Mount) []Node {
	if mount.Type == "overlay" {
		for _, option := range mount.Options {
			if upper, ok := strings.CutPrefix(option, "upperdir="); ok {
				mount, _ = r.MountOf(upper)
			}
		}
	}
	node, ok := r.ByNumber(mount.Number)
	if !ok { // btrfs and FUSE filesystems have device numbers of their own
		if node, ok = r.ByPath(mount.Source); !ok {
			return nil
		}
	}
	if mount.Type == "btrfs" {
		if uuid, members := r.Btrfs(node); uuid != "" {
			return members
		}
	}
	return []Node{node}
}

// Btrfs finds the btrfs filesystem, mounted in any namespace, that a device is a member of. The UUID is "" if none.
func (r Root) Btrfs(node Node) (uuid string, members []Node) {
	for _, pool := range r.entries(r.Path("sys/fs/btrfs")) {
		if members := r.linked(r.Path("sys/fs/btrfs", pool.Name(), "devices")); slices.Contains(members, node) {
			return pool.Name(), members
		}
	}
	return "", nil
}

// ByPath finds the block device that a path under /dev names, by following its links.
func (r Root) ByPath(path string) (Node, bool) {
	if !Within(path, "/dev") {
		return Node{}, false
	}
	target, err := filepath.EvalSymlinks(r.Path(path))
	if !r.found(err) {
		return Node{}, false
	}
	if node, ok := r.ByName(filepath.Base(target)); ok {
		return node, true
	}
	// Without udev, the entries of /dev/mapper are nodes and not links.
	for _, node := range r.All() {
		if node.Attr("dm/name") == filepath.Base(target) {
			return node, true
		}
	}
	return Node{}, false
}

// Beneath lists every block device that holds part of the file or directory at an absolute path free of
// links, from the filesystem's own down to the drives, also through loop devices.
func (r Root) Beneath(path string) []Node {
	var nodes []Node
	for paths := []string{path}; len(paths) > 0; paths = paths[1:] {
		mount, _ := r.MountOf(paths[0])
		for _, top := range r.Devices(mount) {
			for _, node := range top.Stack() {
				if slices.Contains(nodes, node) {
					continue
				}
				nodes = append(nodes, node)
				if file := node.Attr("loop/backing_file"); file != "" {
					paths = append(paths, file)
				}
			}
		}
	}
	return nodes
}

// Swaps lists the paths of the devices and files in use as swap.
func (r Root) Swaps() []string {
	var paths []string
	for line := range strings.Lines(r.Read("proc/swaps")) {
		if strings.HasPrefix(line, "/") {
			paths = append(paths, unescape(strings.Fields(line)[0]))
		}
	}
	return paths
}
