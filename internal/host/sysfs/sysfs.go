// Package sysfs reads what the kernel knows of block devices and mounts. Nothing here opens a device, so
// nothing here wakes a drive.
package sysfs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// SectorSize is the unit of every size, offset and counter in sysfs, whatever the device's own sector size.
const SectorSize = 512

// Root is the directory that holds sys, proc and dev. What it can't read counts as absent, unless it is a [Survey]'s.
type Root struct {
	dir     string
	failure *error // nil where failures are ignored
}

// Host is this machine.
var Host = At("/")

// At gives the root in a directory, such as a test's own.
func At(dir string) Root { return Root{dir: dir} }

// Path gives the place of an absolute path under the root.
func (r Root) Path(path ...string) string {
	return filepath.Join(r.dir, filepath.Join(path...))
}

// Read gives a small file's text without surrounding space, or "" if it can't be read.
func (r Root) Read(path ...string) string {
	return r.text(r.Path(path...))
}

// ByNumber finds the block device with a device number, as in st_rdev.
func (r Root) ByNumber(number uint64) (Node, bool) {
	if unix.Major(number) == 0 { // a filesystem without a device
		return Node{}, false
	}
	r.require("sys/dev/block")
	return r.resolve(r.Path("sys/dev/block", fmt.Sprintf("%d:%d", unix.Major(number), unix.Minor(number))))
}

// ByName finds a block device by its kernel name, such as sda1.
func (r Root) ByName(name string) (Node, bool) {
	return r.resolve(r.Path("sys/class/block", name))
}

// All lists every block device, partitions included.
func (r Root) All() []Node {
	r.require("sys/class/block")
	return r.linked(r.Path("sys/class/block"))
}

func (r Root) resolve(link string) (Node, bool) {
	dir, err := filepath.EvalSymlinks(link)
	if !r.found(err) {
		return Node{}, false
	}
	return Node{r, dir}, true
}

func (r Root) linked(dir string) []Node {
	var nodes []Node
	for _, entry := range r.entries(dir) {
		if node, ok := r.resolve(filepath.Join(dir, entry.Name())); ok {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// Node is a block device's directory. Equal nodes are the same device.
type Node struct {
	root Root
	dir  string
}

// Dir is the node's directory, free of links.
func (n Node) Dir() string { return n.dir }

// Name is the kernel's name for the device.
func (n Node) Name() string { return filepath.Base(n.dir) }

// DevPath is the device's node under /dev. Sysfs spells a slash in a name as "!".
func (n Node) DevPath() string { return "/dev/" + strings.ReplaceAll(n.Name(), "!", "/") }

// Attr gives an attribute's text, or "" if there is none.
func (n Node) Attr(name string) string { return n.root.text(filepath.Join(n.dir, name)) }

// Raw gives an attribute as it is, with any padding.
func (n Node) Raw(name string) []byte { return n.root.bytes(filepath.Join(n.dir, name)) }

// Int gives a numeric attribute, or 0 if there is none.
func (n Node) Int(name string) int64 {
	text := n.Attr(name)
	value, err := strconv.ParseInt(text, 10, 64)
	if err != nil && text != "" {
		n.root.Fail(fmt.Errorf("%s holds %q, which is no number", filepath.Join(n.dir, name), text))
	}
	return value
}

// Has tells whether an attribute or subdirectory exists.
func (n Node) Has(name string) bool {
	_, err := os.Stat(filepath.Join(n.dir, name))
	return n.root.found(err)
}

// Number is the device number, as in st_rdev, or 0 if the device is gone.
func (n Node) Number() uint64 {
	var major, minor uint32
	if _, err := fmt.Sscanf(n.Attr("dev"), "%d:%d", &major, &minor); err != nil {
		return 0
	}
	return unix.Mkdev(major, minor)
}

// MayBeVolume is true of the kinds of device that volumes are served as. It can't tell ours from another program's.
func (n Node) MayBeVolume() bool {
	return strings.HasPrefix(n.Name(), "ublkb") || strings.HasPrefix(n.Name(), "nbd")
}

// Size is the device's size in bytes.
func (n Node) Size() int64 { return n.Int("size") * SectorSize }

// Start is where a partition begins on its disk, in bytes. It is 0 for any other device.
func (n Node) Start() int64 { return n.Int("start") * SectorSize }

// IsPartition tells a partition from a whole device.
func (n Node) IsPartition() bool { return n.Has("partition") }

// Whole gives a partition's disk, and any other node itself.
func (n Node) Whole() Node {
	if n.IsPartition() {
		return Node{n.root, filepath.Dir(n.dir)}
	}
	return n
}

// Partitions lists a whole device's partitions.
func (n Node) Partitions() []Node {
	var partitions []Node
	for _, entry := range n.root.entries(n.dir) {
		if child := (Node{n.root, filepath.Join(n.dir, entry.Name())}); entry.IsDir() && child.IsPartition() {
			partitions = append(partitions, child)
		}
	}
	return partitions
}

// Holders lists the md, dm and bcache devices built directly on this one.
func (n Node) Holders() []Node { return n.root.linked(filepath.Join(n.dir, "holders")) }

// Lower lists what the device is directly built on: a partition's disk, or an array's members.
func (n Node) Lower() []Node {
	if n.IsPartition() {
		return []Node{n.Whole()}
	}
	return n.root.linked(filepath.Join(n.dir, "slaves"))
}

// InService is Lower without the failed members and the spares of an md array.
func (n Node) InService() []Node {
	return slices.DeleteFunc(n.Lower(), func(member Node) bool {
		// A member that is being rebuilt is called a spare too, but has a slot.
		dir := "md/dev-" + member.Name()
		return n.Attr(dir+"/slot") == "none" || strings.Contains(n.Attr(dir+"/state"), "faulty")
	})
}

// Stack lists the device and all that it is built on, each once, the device first.
func (n Node) Stack() []Node {
	stack := []Node{n}
	for i := 0; i < len(stack); i++ {
		for _, lower := range stack[i].Lower() {
			if !slices.Contains(stack, lower) {
				stack = append(stack, lower)
			}
		}
	}
	return stack
}

// Drives lists the bottom of the device's stack.
func (n Node) Drives() []Node {
	return slices.DeleteFunc(n.Stack(), func(n Node) bool { return len(n.Lower()) > 0 })
}

// USB describes the USB device that a drive sits behind.
type USB struct{ Vendor, Product, Serial string }

// USB finds the bridge between the drive and the machine, if there is one.
func (n Node) USB() (USB, bool) {
	for dir := n.dir; len(dir) > len(n.root.Path("sys")); dir = filepath.Dir(dir) {
		if above := (Node{n.root, dir}); above.Has("idVendor") {
			return USB{above.Attr("idVendor"), above.Attr("idProduct"), above.Attr("serial")}, true
		}
	}
	return USB{}, false
}

// SCSIAttr gives an attribute of the sd driver, such as allow_restart. It reports false for other drivers' devices.
func (n Node) SCSIAttr(name string) (string, bool) {
	entries := n.root.entries(filepath.Join(n.dir, "device/scsi_disk"))
	if len(entries) == 0 {
		return "", false
	}
	return n.Attr(filepath.Join("device/scsi_disk", entries[0].Name(), name)), true
}

// Counters is the I/O that a device has completed. Only whole devices count flushes.
type Counters struct{ SectorsRead, SectorsWritten, SectorsDiscarded, Flushes uint64 }

// Sectors adds up all that was read, written and discarded.
func (c Counters) Sectors() uint64 { return c.SectorsRead + c.SectorsWritten + c.SectorsDiscarded }

// Counters reads the device's statistics. It reports false if the device is gone.
func (n Node) Counters() (Counters, bool) {
	fields := strings.Fields(n.statistics())
	field := func(number int) uint64 { // numbered as in the kernel's Documentation/block/stat.rst
		if number > len(fields) {
			return 0
		}
		value, _ := strconv.ParseUint(fields[number-1], 10, 64)
		return value
	}
	return Counters{field(3), field(7), field(14), field(16)}, len(fields) > 0
}

// statistics is most of an idle daemon's work, so it goes without package os, which would hand the
// file to the runtime's poller and take it back. The kernel gives the whole line in one read.
func (n Node) statistics() string {
	fd, err := unix.Open(filepath.Join(n.dir, "stat"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	var line [512]byte // 17 numbers of up to 20 digits
	length, err := unix.Read(fd, line[:])
	if err != nil {
		return ""
	}
	return string(line[:length])
}
