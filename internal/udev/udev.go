// Package udev supplies what the rules in deploy/udev need to know: which block devices are the bare
// disks behind volumes, and what each volume is called.
//
// A bare disk holds the same filesystem UUID as its volume, with older contents. It must be known
// before the daemon starts, or a mount by UUID at boot could find it first. So each gets a small rule
// file of its own under /etc.
//
// Errors from this package are warnings. Serving works without udev.
package udev

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/sysfs"
)

const (
	shippedRules = "59-ssdcached.rules"
	generatedDir = "etc/udev/rules.d"
	namesDir     = "run/ssdcached/udev"
	linksDir     = "dev/ssdcached"

	// reloadDelay outlasts the 3 s for which udevd keeps its rules without looking for changes.
	reloadDelay = 3100 * time.Millisecond
)

// Rules keeps the udev files of one cache.
type Rules struct {
	root   sysfs.Root
	prefix string
}

// New returns the rules of the cache that a state directory names. It does no I/O.
func New(stateDir string) Rules { return newRules(sysfs.Host, stateDir) }

func newRules(root sysfs.Root, stateDir string) Rules {
	if absolute, err := filepath.Abs(stateDir); err == nil {
		stateDir = absolute
	}
	sum := sha256.Sum256([]byte(stateDir))
	return Rules{root, root.Path(generatedDir, fmt.Sprintf("58-ssdcached-%x-", sum[:4]))}
}

func (r Rules) file(volume string) string { return r.prefix + literal(volume, '_') + ".rules" }

// Hide keeps the disk at path from being found by its filesystem's UUID or label, from now on and at
// every boot. It does nothing for a regular file, for a disk that is hidden already, or where the
// shipped rules are not installed. Otherwise it takes about 3 s.
func (r Rules) Hide(volume, path string) error {
	node, ok := r.find(path)
	if !ok || !r.installed() {
		return nil
	}
	match := matchFor(node)
	if match == "" {
		return fmt.Errorf("%s has no serial number or UUID for udev to know it by, so a mount by UUID may find the bare disk; "+
			"use /dev/ssdcached/%s in fstab", path, volume)
	}
	rule := "# Written by ssdcached, and removed by `ssdcached detach`. Marks the bare disk behind a volume.\n" +
		`SUBSYSTEM=="block", ` + match + `, ENV{SSDCACHED_DISK}="1"` + "\n"
	if old, _ := os.ReadFile(r.file(volume)); string(old) == rule {
		return nil
	}
	if err := writeDurably(r.file(volume), rule); err != nil {
		return fmt.Errorf("hiding %s from udev: %w; until that works, use /dev/ssdcached/%s in fstab, not a UUID", path, err, volume)
	}
	return r.reapply(node)
}

// Reveal undoes Hide after a detach. The path may be empty if the disk is gone.
func (r Rules) Reveal(volume, path string) error {
	if err := os.Remove(r.file(volume)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if node, ok := r.find(path); ok {
		return r.reapply(node)
	}
	return nil
}

// KeepOnly removes the rules of volumes that the cache no longer has, as after a new init.
func (r Rules) KeepOnly(volumes []string) (err error) {
	files, _ := filepath.Glob(r.prefix + "*.rules")
	for _, file := range files {
		if !slices.ContainsFunc(volumes, func(volume string) bool { return r.file(volume) == file }) {
			err = errors.Join(err, os.Remove(file))
		}
	}
	return err
}

// Name arranges for /dev/ssdcached/VOLUME to lead to /dev/ublkbN. Call it before the device starts.
func (r Rules) Name(volume string, number int) error {
	volume = literal(volume, '_')
	if r.installed() && r.running() {
		return writeDurably(r.root.Path(namesDir, deviceName(number)), "SSDCACHED_NAME="+volume+"\n")
	}
	link := r.root.Path(linksDir, volume)
	if err := os.MkdirAll(filepath.Dir(link), 0o755); err != nil {
		return err
	}
	_ = os.Remove(link)
	return os.Symlink("../"+deviceName(number), link)
}

// Unname undoes Name once the device is gone.
func (r Rules) Unname(volume string, number int) {
	_ = os.Remove(r.root.Path(namesDir, deviceName(number)))
	link := r.root.Path(linksDir, literal(volume, '_'))
	if target, _ := os.Readlink(link); target == "../"+deviceName(number) {
		_ = os.Remove(link)
	}
}

// Reprobe has udev look at a volume again, for when its disk came after the device had started.
func (r Rules) Reprobe(number int) error {
	if node, ok := r.root.ByName(deviceName(number)); ok {
		return announceChange(node)
	}
	return nil
}

// find also follows a relative path, or a link from outside /dev.
func (r Rules) find(path string) (sysfs.Node, bool) {
	var stat unix.Stat_t
	if r.root == sysfs.Host && unix.Stat(path, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		return r.root.ByNumber(stat.Rdev)
	}
	return r.root.ByPath(path)
}

func deviceName(number int) string { return fmt.Sprint("ublkb", number) }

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

func (r Rules) reapply(node sysfs.Node) error {
	if !r.running() {
		return nil
	}
	time.Sleep(reloadDelay)
	err := announceChange(node)
	for _, partition := range node.Partitions() {
		err = errors.Join(err, announceChange(partition))
	}
	return err
}

func announceChange(node sysfs.Node) error {
	return os.WriteFile(filepath.Join(node.Dir(), "uevent"), []byte("change"), 0o644)
}

func writeDurably(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	file, err := os.Create(path + ".new") // udev reads only names that end in .rules
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.WriteString(text)
	if err := errors.Join(err, file.Chmod(0o644), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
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
