package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

// claimPatience outlasts the I/O of a killed daemon, which holds its devices until that has ended.
const claimPatience = 5 * time.Second

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENXIO) }

// isDevicePath goes by the name, as the device may be absent.
func isDevicePath(path string) bool {
	return strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
}

// wasFile reports whether what was recorded under a name and a path is a regular file.
func wasFile(name, path string) bool {
	return strings.HasPrefix(name, device.FilePrefix) || name == "" && !isDevicePath(path)
}

// absolute keeps links, as those in /dev/disk/by-id are steadier than what they lead to.
func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}

// movedWith gives the path that lies to newAnchor as path lay to oldAnchor, for a directory that
// was moved or copied whole. It is empty if there is no such other path.
func movedWith(path, oldAnchor, newAnchor string) string {
	relative, err := filepath.Rel(oldAnchor, path)
	if moved := filepath.Join(newAnchor, relative); err == nil && moved != path && !isDevicePath(path) && !isDevicePath(moved) {
		return moved
	}
	return ""
}

// same reports whether two paths lead to one file or device. It is no guard, as it is false when in doubt.
func (sys *system) same(a, b string) bool {
	first, errA := sys.devices.Look(a)
	second, errB := sys.devices.Look(b)
	return errA == nil && errB == nil && first.Key == second.Key
}

// lookFor lists what is at the paths, and then the block devices that fit, each once. fits may be nil.
func (sys *system) lookFor(paths []string, fits func(device.Facts) bool) (found []device.Facts, err error) {
	add := func(facts device.Facts) {
		if !slices.ContainsFunc(found, func(other device.Facts) bool { return other.Key == facts.Key }) {
			found = append(found, facts)
		}
	}
	for _, path := range paths {
		if path == "" {
			continue
		}
		if facts, failure := sys.devices.Look(absolute(path)); failure == nil {
			add(facts)
		} else if !isAbsent(failure) {
			err = errors.Join(err, failure)
		}
	}
	if fits == nil {
		return found, err
	}
	all, failure := sys.devices.All()
	for _, facts := range all {
		if fits(facts) {
			add(facts)
		}
	}
	return found, errors.Join(err, failure)
}

// byName finds the storage that was recorded under a name and a path, and opens nothing. A name
// that is no evidence has to go with the path.
func (sys *system) byName(name, path string) (device.Facts, bool, error) {
	var fits func(device.Facts) bool
	if name != "" && !wasFile(name, path) {
		fits = func(facts device.Facts) bool { return facts.Trust != device.NoName }
	}
	found, err := sys.lookFor([]string{path}, fits)
	for _, facts := range found {
		if facts.Name == name || name == "" && facts.Path == path {
			return facts, true, nil
		}
	}
	return device.Facts{}, false, err
}

// placeOf is where the recorded storage is now, or else where it was.
func (sys *system) placeOf(name, path string) string {
	if facts, ok, _ := sys.byName(name, path); ok {
		return facts.Path
	}
	return path
}

func (sys *system) claim(ctx context.Context, path string, options device.Options, patience time.Duration) (storage, error) {
	options.Exclusive = true
	for deadline := time.Now().Add(patience); ; {
		file, err := sys.devices.Open(path, options)
		if !errors.Is(err, device.ErrBusy) || time.Now().After(deadline) || await.Pause(ctx, 50*time.Millisecond) != nil {
			return file, err
		}
	}
}

// refuseOverlap fails with the clash if writing to one path could change the other, and also if it can't tell.
func (sys *system) refuseOverlap(a, b string, clash error) error {
	switch overlap, err := sys.devices.Overlap(a, b); {
	case err != nil:
		return fmt.Errorf("can't tell whether %s and %s overlap: %s", a, b, err.Error())
	case overlap:
		return clash
	}
	return nil
}

func (sys *system) checkOverlap(disk, ssd string) error {
	if sys.same(disk, ssd) {
		return fmt.Errorf("the disk %s and the cache %s are the same device: name two different ones", disk, ssd)
	}
	return sys.refuseOverlap(disk, ssd, fmt.Errorf("the disk %s and the cache %s overlap, as one lies on the other: name two separate ones", disk, ssd))
}

func (sys *system) liesOn(path, blockDevice string) (bool, error) {
	stack, err := sys.devices.Beneath(path)
	if err != nil {
		return false, fmt.Errorf("can't tell what %s lies on: %s", path, err.Error())
	}
	return slices.Contains(stack, blockDevice), nil
}
