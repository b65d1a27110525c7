// Package udev supplies what the rules in deploy/udev need to know: which block devices are the bare
// disks behind volumes, and what each volume is called.
//
// A bare disk holds the same filesystem UUID as its volume, with older contents. It must be known
// before the daemon starts, or a mount by UUID at boot could find it first. So each gets small rule
// files of its own under /etc.
//
// Errors from this package are warnings. Serving works without udev.
package udev

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	shippedRules = "59-ssdcached.rules"
	generatedDir = "etc/udev/rules.d"
	namesDir     = "run/ssdcached/udev"
	linksDir     = "dev/ssdcached"
)

// Rules keeps the udev files of one cache.
type Rules struct {
	root  sysfs.Root
	cache string // tells its files from those of other caches
	look  func(path string) (device.Facts, error)
}

// New returns the rules of the cache that a state directory names. It does no I/O.
func New(stateDir string) Rules { return newRules(sysfs.Host, stateDir) }

func newRules(root sysfs.Root, stateDir string) Rules {
	if absolute, err := filepath.Abs(stateDir); err == nil {
		stateDir = absolute
	}
	sum := sha256.Sum256([]byte(stateDir))
	return Rules{root, fmt.Sprintf("%x", sum[:4]), device.Look}
}

// Name arranges for /dev/ssdcached/VOLUME to lead to a device such as ublkb0. Call it before the device starts.
func (r Rules) Name(volume, device string) error {
	if r.linksByUdev() {
		return r.writeName(volume, device)
	}
	return r.link(volume, device)
}

func (r Rules) linksByUdev() bool { return r.installed() && r.running() }

// writeName leaves the volume's name where the rules look for it, under the key that they know its device by.
func (r Rules) writeName(volume, key string) error {
	return writeDurably(r.root.Path(namesDir, key), "SSDCACHED_NAME="+literal(volume, '_')+"\n")
}

func (r Rules) link(volume, device string) error {
	link := r.root.Path(linksDir, literal(volume, '_'))
	if err := os.MkdirAll(filepath.Dir(link), 0o755); err != nil {
		return err
	}
	_ = os.Remove(link)
	return os.Symlink("../"+device, link)
}

// Unname undoes Name once the device is gone.
func (r Rules) Unname(volume, device string) { r.unname(volume, device, device) }

func (r Rules) unname(volume, key, device string) {
	_ = os.Remove(r.root.Path(namesDir, key))
	link := r.root.Path(linksDir, literal(volume, '_'))
	if target, _ := os.Readlink(link); target == "../"+device {
		_ = os.Remove(link)
	}
}

// Reprobe has udev look at a volume again, for when its disk came after the device had started.
func (r Rules) Reprobe(device string) error { return r.announce(device, "change") }

// find also follows a relative path, or a link from outside /dev.
func (r Rules) find(path string) (sysfs.Node, bool) {
	var stat unix.Stat_t
	if r.root == sysfs.Host && unix.Stat(path, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return r.root.ByNumber(stat.Rdev)
	}
	return r.root.ByPath(path)
}

func (r Rules) installed() bool {
	return slices.ContainsFunc([]string{"etc", "run", "usr/local/lib", "usr/lib", "lib"}, func(dir string) bool {
		return exists(r.root.Path(dir, "udev/rules.d", shippedRules))
	})
}

func (r Rules) running() bool { return exists(r.root.Path("run/udev/control")) }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func announce(node sysfs.Node, action string) error {
	return os.WriteFile(filepath.Join(node.Dir(), "uevent"), []byte(action), 0o644)
}

func writeDurably(path, text string) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	// The temporary name ends in digits, and udev reads only those that end in .rules.
	if err := renameio.WriteFile(path, []byte(text), 0o644, renameio.IgnoreUmask(), renameio.WithTempDir(dir)); err != nil {
		return err
	}
	return device.SyncDir(dir)
}

// literal replaces each byte that could mean something in a rule or a path.
func literal(text string, standIn byte) string {
	safe := []byte(text)
	for i, c := range safe {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && strings.IndexByte("_.-: ", c) < 0 {
			safe[i] = standIn
		}
	}
	return string(safe)
}
