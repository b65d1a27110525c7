// Package lvm makes LVM use a physical volume on a cached volume, and not its older copy on the bare disk.
//
// LVM reads disks itself, whatever udev says of them. It is told by its devices file if it has one, and otherwise
// by a filter. Each of the two makes it ignore the other.
package lvm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/google/renameio/v2"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

const (
	configDir   = "/etc/lvm"
	devicesFile = configDir + "/devices/system.devices"
)

// UseVolume is for a volume, or a partition of one, that holds the physical volume with this UUID.
func UseVolume(ctx context.Context, device, uuid string) error {
	listed, used, err := lookUp(ctx, uuid)
	switch {
	case err != nil:
		return err
	case !used:
		return configure(withFilter)
	case listed == "":
		return nil // the admin keeps it from LVM
	case listed != device:
		err = relist(ctx, device, uuid, "--deviceidtype", "devname")
	}
	devices, unread := os.ReadFile(devicesFile)
	if unread != nil || needsSearch(string(devices)) {
		return errors.Join(err, unread, configure(withNarrowSearch))
	}
	return errors.Join(err, configure(withNoSearch))
}

// needsSearch reports whether LVM knows a device other than a volume only by a name that may change.
func needsSearch(devices string) bool {
	return slices.ContainsFunc(entries(devices), func(e map[string]string) bool { return e["IDTYPE"] == "devname" && !isVolume(e["IDNAME"]) })
}

func isVolume(device string) bool {
	return strings.HasPrefix(device, "/dev/ublkb") || strings.HasPrefix(device, "/dev/nbd")
}

// UseDisk is for any other device. It undoes UseVolume if the devices file names a volume that is gone.
func UseDisk(ctx context.Context, device, uuid string) error {
	listed, _, err := lookUp(ctx, uuid)
	if err != nil || !isVolume(listed) {
		return err
	}
	if node, ok := sysfs.Host.ByPath(listed); ok && node.Size() > 0 {
		return nil
	}
	return relist(ctx, device, uuid)
}

// lookUp gives the name under which the devices file lists a physical volume, and whether LVM uses that file.
func lookUp(ctx context.Context, uuid string) (listed string, used bool, _ error) {
	text, err := os.ReadFile(devicesFile)
	if errors.Is(err, fs.ErrNotExist) {
		return "", false, nil
	} else if err != nil {
		return "", false, err
	}
	setting, err := lvm(ctx, "config", "--typeconfig", "full", "devices/use_devicesfile")
	if err != nil || !strings.HasSuffix(setting, "=1") {
		return "", false, err
	}
	return nameIn(string(text), uuid), true, nil
}

func entries(devices string) (all []map[string]string) {
	for line := range strings.Lines(devices) {
		entry := map[string]string{}
		for field := range strings.FieldsSeq(line) {
			key, value, _ := strings.Cut(field, "=")
			entry[key] = value
		}
		if !strings.HasPrefix(line, "#") && entry["PVID"] != "" {
			all = append(all, entry)
		}
	}
	return all
}

func nameIn(devices, uuid string) string {
	for _, entry := range entries(devices) {
		if entry["PVID"] == strings.ReplaceAll(uuid, "-", "") {
			return entry["IDNAME"]
		}
	}
	return ""
}

func relist(ctx context.Context, device, uuid string, options ...string) error {
	if _, err := lvm(ctx, "lvmdevices", "--yes", "--delpvid", uuid); err != nil {
		return err
	}
	if _, err := lvm(ctx, append([]string{"lvmdevices", "--yes", "--adddev", device}, options...)...); err != nil {
		return fmt.Errorf("%w. No data is at risk. Run 'lvmdevices --adddev %s'", err, device)
	}
	return nil
}

func lvm(ctx context.Context, words ...string) (string, error) {
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, "/sbin/lvm", words...) // udev sets no PATH
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("lvm %s: %w: %s", strings.Join(words, " "), err, bytes.TrimSpace(complaints.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}

// configure edits lvm.conf, or lvmlocal.conf if the setting is there, as that file wins.
func configure(change edit) error {
	path := filepath.Join(configDir, "lvmlocal.conf")
	if text, _ := os.ReadFile(path); !change.isSetIn(string(text)) {
		path = filepath.Join(configDir, "lvm.conf")
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	text := change.apply(string(old))
	if text == string(old) {
		return nil
	}
	// This may run for several volumes at once, which all write the same. A file that exists keeps its mode.
	return renameio.WriteFile(path, []byte(text), 0o644, renameio.IgnoreUmask(), renameio.WithTempDir(filepath.Dir(path)))
}
