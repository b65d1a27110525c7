package udev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/systemctl"
)

// A volume has up to two rule files. Their numbers put one before udev's probe, and the other after it but before
// 63-ssdcached.rules.
const (
	beforeProbe = "58"
	afterProbe  = "63"

	header = "# Written by ssdcached, and removed by `ssdcached detach`. Marks the bare disk behind a volume.\n"

	// reloadDelay outlasts the 3 s for which udevd keeps its rules without looking for changes.
	reloadDelay = 3100 * time.Millisecond
)

func (r Rules) prefix(stage string) string {
	return r.root.Path(generatedDir, stage+"-ssdcached-"+r.cache+"-")
}

func (r Rules) file(stage, volume string) string {
	return r.prefix(stage) + literal(volume, '_') + ".rules"
}

// Hide keeps the disk at path from being found by its filesystem's UUID or label, from now on and at every boot.
// The content is the disk's [contents.Contents.Name], which may be empty; call Hide again when that changes.
//
// It does nothing for a regular file, or where the shipped rules are not installed. It takes about 3 s if udev has
// to look at a disk again, which it does not for one that is hidden already.
func (r Rules) Hide(volume, path, content string) error {
	node, ok := r.find(path)
	if !ok || !r.installed() {
		return nil
	}
	failed := func(err error) error {
		return fmt.Errorf("hiding %s from udev: %w; until that works, use /dev/ssdcached/%s in fstab, not a UUID", path, err, volume)
	}
	facts, err := r.look(path)
	if err != nil {
		return failed(err)
	}
	marks := marksFor(node, facts.Trust, content)
	early := ruleText(marks.beforeProbe)
	if early == "" && !marks.none() {
		early = header // the package's scripts take this file as the sign of a cache
	}
	// In this order, a disk that goes from its bridge's name to its content is never without a rule.
	lateChanged, err := setFile(r.file(afterProbe, volume), ruleText(marks.afterProbe))
	if err != nil {
		return failed(err)
	}
	earlyChanged, err := setFile(r.file(beforeProbe, volume), early)
	if err != nil {
		return failed(err)
	}

	if earlyChanged || lateChanged {
		r.changed()
	}
	var stale []sysfs.Node
	if (earlyChanged || lateChanged) && r.isMarked(node) == marks.none() {
		stale = append(stale, node)
	}
	if earlyChanged && len(marks.beforeProbe) == 0 {
		stale = append(stale, r.markedNamesakes(node)...)
	}
	if err := r.reapply(stale...); err != nil {
		return failed(err)
	}
	if marks.none() {
		return fmt.Errorf("%s has no serial number or UUID of its own for udev to know it by, so a mount by UUID may find the bare disk; "+
			"use /dev/ssdcached/%s in fstab", path, volume)
	}
	return nil
}

func ruleText(conditions []string) string {
	if len(conditions) == 0 {
		return ""
	}
	text := header
	for _, condition := range conditions {
		text += `SUBSYSTEM=="block", ` + condition + `, ENV{SSDCACHED_DISK}="1"` + "\n"
	}
	return text
}

// setFile makes a file hold a text, or removes it if the text is empty.
func setFile(path, text string) (changed bool, _ error) {
	if text == "" {
		err := os.Remove(path)
		if errors.Is(err, fs.ErrNotExist) {
			return false, nil
		}
		return err == nil, err
	}
	if old, _ := os.ReadFile(path); string(old) == text {
		return false, nil
	}
	return true, writeDurably(path, text)
}

// changed has the initramfs rebuilt with the new rules. If that can't be asked for now, the service's next start does it.
func (r Rules) changed() {
	if r.root == sysfs.Host && systemctl.Booted() {
		_ = systemctl.Start("ssdcached-initramfs.service")
	}
}

// isMarked tells whether udev took the device for a bare disk when it last looked.
func (r Rules) isMarked(node sysfs.Node) bool {
	return slices.Contains(strings.Split(r.root.Read("run/udev/data", "b"+node.Attr("dev")), "\n"), "E:SSDCACHED_DISK=1")
}

// markedNamesakes lists the other devices that a rule for this one's hardware name may have hidden.
func (r Rules) markedNamesakes(node sysfs.Node) []sysfs.Node {
	hardware := matchHardware(node)
	return slices.DeleteFunc(r.root.All(), func(other sysfs.Node) bool {
		return hardware == "" || other == node || !r.isMarked(other) || matchHardware(other) != hardware
	})
}

// Reveal undoes Hide after a detach. The path may be empty if the disk is gone.
func (r Rules) Reveal(volume, path string) error {
	late, lateErr := setFile(r.file(afterProbe, volume), "")
	early, err := setFile(r.file(beforeProbe, volume), "")
	if early || late {
		r.changed()
	}
	if node, ok := r.find(path); ok && (early || late) {
		err = errors.Join(err, r.reapply(node))
	}
	return errors.Join(lateErr, err)
}

// KeepOnly removes the rules of volumes that the cache no longer has, as after a new init.
func (r Rules) KeepOnly(volumes []string) (err error) {
	removed := false
	for _, stage := range []string{afterProbe, beforeProbe} {
		files, _ := filepath.Glob(r.prefix(stage) + "*.rules")
		for _, file := range files {
			if !slices.ContainsFunc(volumes, func(volume string) bool { return r.file(stage, volume) == file }) {
				removed, err = true, errors.Join(err, os.Remove(file))
			}
		}
	}
	if removed {
		r.changed()
	}
	return err
}

func (r Rules) reapply(nodes ...sysfs.Node) (err error) {
	if len(nodes) == 0 || !r.running() {
		return nil
	}
	time.Sleep(reloadDelay)
	for _, node := range nodes {
		err = errors.Join(err, announce(node, "change"))
		for _, partition := range node.Partitions() {
			err = errors.Join(err, announce(partition, "change"))
		}
	}
	return err
}
