// Package sysfstest builds a machine's sys, proc and dev in a directory, for tests.
package sysfstest

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// Machine is a fake root. Its devices are empty regular files.
type Machine struct {
	sysfs.Root
	t     testing.TB
	minor int
}

// New returns a machine with no devices.
func New(t testing.TB) *Machine {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	return &Machine{Root: sysfs.At(dir), t: t}
}

func (m *Machine) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

// Write replaces a file under the root, at one stroke as far as a reader can tell.
func (m *Machine) Write(path, text string) {
	m.t.Helper()
	path = m.Path(path)
	m.must(os.MkdirAll(filepath.Dir(path), 0o755))
	m.must(os.WriteFile(path+"~", []byte(text+"\n"), 0o644))
	m.must(os.Rename(path+"~", path))
}

// Link makes a link under the root to another path under it.
func (m *Machine) Link(path, target string) {
	m.t.Helper()
	m.must(os.MkdirAll(filepath.Dir(m.Path(path)), 0o755))
	m.must(os.Symlink(m.Path(target), m.Path(path)))
}

// Node finds a device that must exist.
func (m *Machine) Node(name string) sysfs.Node {
	m.t.Helper()
	node, ok := m.ByName(name)
	if !ok {
		m.t.Fatalf("no device %s", name)
	}
	return node
}

func (m *Machine) dir(name string) string {
	return strings.TrimPrefix(m.Node(name).Dir(), m.Path())
}

// Set writes a device's attributes, each given as name=value.
func (m *Machine) Set(name string, attrs ...string) {
	m.t.Helper()
	for _, attr := range attrs {
		key, value, _ := strings.Cut(attr, "=")
		m.Write(filepath.Join(m.dir(name), key), value)
	}
}

func (m *Machine) add(parent, name string, attrs []string) {
	m.minor++
	dir, number := filepath.Join(parent, name), fmt.Sprintf("8:%d", m.minor)
	m.Write(dir+"/dev", number)
	m.Write("dev/"+name, "")
	m.Link("sys/class/block/"+name, dir)
	m.Link("sys/dev/block/"+number, dir)
	m.Set(name, "size=2097152")
	m.SetCounters(name, sysfs.Counters{})
	m.Set(name, attrs...)
}

// Device adds a whole device of 1 GiB that is no SCSI drive, built on the lower ones if any.
func (m *Machine) Device(name string, lower []string, attrs ...string) {
	m.add("sys/devices/virtual/block", name, attrs)
	for _, below := range lower {
		m.Link(m.dir(name)+"/slaves/"+below, m.dir(below))
		m.Link(m.dir(below)+"/holders/"+name, m.dir(name))
	}
}

// Drive adds a spinning SCSI drive of 1 GiB. The vendor of a SATA drive is "ATA".
func (m *Machine) Drive(name, vendor string, attrs ...string) {
	m.addDrive("sys/devices/pci0/"+name, name, vendor, attrs)
}

// USBDrive adds a drive behind a USB bridge.
func (m *Machine) USBDrive(name, bridgeVendor string, attrs ...string) {
	bridge := "sys/devices/pci0/usb1/" + name
	m.Write(bridge+"/idVendor", bridgeVendor)
	m.Write(bridge+"/idProduct", "0001")
	m.Write(bridge+"/serial", "BRIDGE-"+name)
	m.addDrive(bridge+"/host0", name, "Maker", attrs)
}

func (m *Machine) addDrive(host, name, vendor string, attrs []string) {
	unit := host + "/0:0:0:0"
	m.Write(unit+"/vendor", vendor)
	m.Write(unit+"/scsi_disk/0:0:0:0/allow_restart", "0")
	m.Link(unit+"/block/"+name+"/device", unit)
	m.add(unit+"/block", name, append([]string{"queue/rotational=1"}, attrs...))
}

// Partition adds a partition, placed in sectors.
func (m *Machine) Partition(disk string, number int, start, size int64) {
	m.add(m.dir(disk), disk+strconv.Itoa(number),
		[]string{fmt.Sprint("partition=", number), fmt.Sprint("start=", start), fmt.Sprint("size=", size)})
}

// SetCounters writes a device's statistics.
func (m *Machine) SetCounters(name string, c sysfs.Counters) {
	m.Set(name, fmt.Sprintf("stat=0 0 %d 0 0 0 %d 0 0 0 0 0 0 %d 0 %d 0", c.SectorsRead, c.SectorsWritten, c.SectorsDiscarded, c.Flushes))
}

// Mount adds a mount. The source is a device's name, or anything else for a filesystem without one.
func (m *Machine) Mount(source, point, filesystem, options string) {
	number := "0:99"
	if node, ok := m.ByName(source); ok {
		if source = node.DevPath(); filesystem != "btrfs" {
			number = node.Attr("dev")
		}
	}
	const table = "proc/self/mountinfo"
	m.Write(table, fmt.Sprintf("%s\n1 0 %s / %s rw shared:1 - %s %s %s",
		m.Read(table), number, strings.ReplaceAll(point, " ", `\040`), filesystem, source, options))
}
