package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/state"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// InitRequest describes a new cache, on the configuration's cache device.
type InitRequest struct {
	// Layout's SetSize is not zero.
	Layout  cache.Layout
	Volumes []AttachRequest
	// Force wipes a filesystem or a partition table, but never dirty data.
	Force bool
}

// Initialized is a new cache.
type Initialized struct {
	Cache     string     `json:"cache"`
	SizeBytes int64      `json:"size_bytes"`
	SetBytes  int64      `json:"set_size_bytes"`
	Volumes   []Attached `json:"volumes"`
	Warnings  []string   `json:"warnings,omitempty"`
}

// formatter checks all that it can before it changes anything.
type formatter struct {
	InitRequest
	options Options
	site    *site // its ssd is nil while the file is yet to be made
	disks   []*device.File
	foreign bool // the device has signatures to wipe
	result  Initialized
}

// Init makes a cache and attaches its disks, whose bytes it leaves alone.
func Init(ctx context.Context, options Options, request InitRequest) (Initialized, error) {
	c := options.Config
	f := &formatter{InitRequest: request, options: options, site: &site{path: absolute(c.Cache), stateDir: control.Canonical(c.StateDir)}}
	defer f.closeAll()
	for _, check := range []func(context.Context) error{f.checkPaths, f.openCache, f.checkOldCache, f.checkSignatures, f.openDisks, f.checkSize, f.checkStateDir} {
		if err := check(ctx); err != nil {
			return Initialized{}, err
		}
	}
	if err := f.format(ctx); err != nil {
		return Initialized{}, err
	}
	err := f.attachAll()
	return f.result, err
}

func (f *formatter) closeAll() {
	for _, disk := range f.disks {
		_ = disk.Close()
	}
	if f.site != nil && f.site.ssd != nil {
		f.site.close()
	}
}

func (f *formatter) checkPaths(context.Context) error {
	if control.Running(f.site.stateDir) {
		return fmt.Errorf("a daemon is serving the cache of %s, so that is in use. Nothing was changed. "+
			"Add a disk to it with 'ssdcached attach', or stop it first", f.site.stateDir)
	}
	for i, v := range f.Volumes {
		if err := checkOverlap(v.Path, f.site.path); err != nil {
			return fmt.Errorf("%w. Nothing was changed", err)
		}
		for _, earlier := range f.Volumes[:i] {
			if overlap, _ := device.Overlap(v.Path, earlier.Path); overlap {
				return fmt.Errorf("the disks %s and %s are the same, or overlap. Nothing was changed", earlier.Path, v.Path)
			}
		}
	}
	return nil
}

func (f *formatter) openCache(ctx context.Context) (err error) {
	path := f.site.path
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		if strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") {
			return fmt.Errorf("the cache device %s does not exist. Nothing was changed", path)
		}
		return nil
	}
	if f.site.ssd, err = claim(ctx, path, device.Options{}, claimPatience/5); err != nil {
		return fmt.Errorf("the cache device cannot be used: %w. Nothing was changed", err)
	}
	return nil
}

// checkOldCache protects the cache that is on the device, and the one that the state directory names.
func (f *formatter) checkOldCache(ctx context.Context) error {
	s := f.site
	record, _ := ReadRecord(s.stateDir) // a damaged one is about to be replaced
	if s.ssd != nil {
		switch err := s.identify(); {
		case err == nil:
			if err := refuseIfNeeded(ctx, s); err != nil {
				return err
			}
		case errors.Is(err, cache.ErrDamaged) && !f.Force:
			return fmt.Errorf("%s holds a cache whose superblocks are damaged, so what its disks lack cannot be found. Nothing was changed. "+
				"'ssdcached detach --cache-lost' says what is lost, and --force wipes it", s.path)
		case !errors.Is(err, cache.ErrNoCache) && !errors.Is(err, cache.ErrDamaged):
			return explainCache(s.path, err)
		}
	}
	if record == nil || record.ID == s.header.ID {
		return nil
	}
	old, err := record.find(ctx, s.stateDir, access{readOnly: true})
	switch {
	case err == nil:
		defer old.close()
		old.stateDir = s.stateDir
		return refuseIfNeeded(ctx, old)
	case f.Force || !record.mayBeDirty():
		return nil
	case s.ssd != nil && device.SameStorage(s.path, record.Path):
		err = record.gone(s.path + " no longer holds it")
	}
	return fmt.Errorf("the state directory %s names a cache that may hold data which its disks lack. Nothing was changed: %w", s.stateDir, err)
}

// refuseIfNeeded fails if a cache has dirty data or a user.
func refuseIfNeeded(ctx context.Context, s *site) error {
	s.state = state.OpenReadOnly(s.stateDir)
	report, err := s.inspect()
	if err != nil {
		return explainCache(s.path, err)
	}
	for i, info := range report.Volumes {
		if usage := report.Usage[i]; usage.DirtyBytes > 0 {
			return fmt.Errorf("the cache on %[1]s holds %[2]v of dirty data that the disk %[3]s lacks, and no flag wipes that. Nothing was changed. "+
				"Run 'ssdcached drain --cache %[1]s' first, or if that disk is gone for good, 'ssdcached detach %[4]s --cache %[1]s --abandon'",
				s.path, units.Size(usage.DirtyBytes), info.Path, info.Name)
		}
	}
	for _, info := range report.Volumes {
		if _, err := removeOrphan(ctx, ownerOf(s.key, info.ID), false); err != nil {
			return err
		}
	}
	return nil
}

func (f *formatter) checkSignatures(context.Context) error {
	if f.site.ssd == nil {
		return nil
	}
	found, err := device.Probe(f.site.ssd)
	if err != nil {
		return fmt.Errorf("the cache device %s cannot be read: %w. Nothing was changed", f.site.path, err)
	}
	if f.foreign = len(found) > 0; f.foreign && !f.Force {
		return fmt.Errorf("the cache device %s holds %s, which init would destroy. Nothing was changed. "+
			"Check that --cache names the SSD, and add --force to wipe it", f.site.path, strings.Join(found, " and "))
	}
	return nil
}

func (f *formatter) openDisks(ctx context.Context) error {
	for _, v := range f.Volumes {
		disk, err := openNewDisk(ctx, v.Path)
		if err != nil {
			return err
		}
		f.disks = append(f.disks, disk)
	}
	return nil
}

func (f *formatter) checkSize(context.Context) error {
	ssd, size := f.site.ssd, f.Layout.Size
	switch {
	case size == 0 && (ssd == nil || ssd.Size() == 0):
		return fmt.Errorf("the cache file %s does not exist or is empty. Nothing was changed. To create it, give its size, as in --cache-size 100GiB", f.site.path)
	case size == 0:
		f.Layout.Size = ssd.Size()
	case ssd != nil && !ssd.IsFile() && size > ssd.Size():
		return fmt.Errorf("--cache-size %v is larger than %s, which has %v. Nothing was changed", units.Size(size), f.site.path, units.Size(ssd.Size()))
	}
	f.Layout.Size -= f.Layout.Size % (4 * units.KiB)
	geometry, err := journal.Plan(f.Layout.Size, f.Layout.SetSize)
	for _, disk := range f.disks {
		if err == nil {
			entry := journal.Volume{Size: disk.Size(), SectorSize: disk.SectorSize()}
			err = entry.Fits(geometry)
		}
	}
	if err != nil {
		return fmt.Errorf("%w. Nothing was changed", err)
	}
	return nil
}

func (f *formatter) checkStateDir(context.Context) error {
	dir := f.site.stateDir
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		var trial *os.File
		if trial, err = os.CreateTemp(dir, recordName); err == nil {
			err = errors.Join(trial.Close(), os.Remove(trial.Name()))
		}
	}
	if err != nil {
		return fmt.Errorf("the state directory cannot be written: %w. Nothing was changed. Run this as root, or name another with --state-dir", err)
	}
	return nil
}

func (f *formatter) format(ctx context.Context) (err error) {
	s, oldKey := f.site, f.site.key
	if s.ssd == nil || s.ssd.IsFile() {
		if err := f.allocate(ctx); err != nil {
			return fmt.Errorf("the cache file cannot be made: %w. No data was changed", err)
		}
	}
	var old cache.Options
	if oldKey != "" {
		if old, err = s.inspectOptions(); err != nil {
			return err
		}
	} else if f.foreign {
		err = wipeEnds(s.ssd)
	}
	if err == nil {
		err = cache.Format(s.ssd, f.Layout, old)
	}
	if err == nil {
		err = s.identify()
	}
	if err != nil {
		return fmt.Errorf("the cache could not be made on %s: %w. The disks are untouched", s.path, err)
	}
	removeHandover(oldKey, s.path)
	f.result.Cache, f.result.SizeBytes, f.result.SetBytes = s.path, s.header.Capacity, s.header.SetSize
	return nil
}

func (f *formatter) allocate(ctx context.Context) (err error) {
	s := f.site
	sparse, err := device.Preallocate(s.path, f.Layout.Size)
	if err != nil {
		return err
	}
	if sparse {
		f.result.Warnings = append(f.result.Warnings, "the space of "+s.path+" could not be reserved, so the cache fails if its filesystem fills up")
	}
	if s.ssd != nil && s.ssd.Size() >= f.Layout.Size {
		return nil
	}
	if s.ssd != nil {
		s.close()
	}
	s.ssd, err = claim(ctx, s.path, device.Options{}, 0)
	return err
}

// wipeEnds removes old signatures, by which udev would take the device for a filesystem or an array's member.
func wipeEnds(ssd *device.File) error {
	zeroes := device.Buffer(int(min(units.MiB, ssd.Size())))
	_, first := ssd.WriteAt(zeroes, 0)
	_, last := ssd.WriteAt(zeroes, ssd.Size()-int64(len(zeroes)))
	return errors.Join(first, last)
}

func (f *formatter) attachAll() error {
	s := f.site
	s.state, f.site = state.Open(s.stateDir), nil
	d, err := open(s, f.options)
	if err != nil {
		return err
	}
	d.forgetOtherCaches()
	for i, request := range f.Volumes {
		var attached Attached
		if _, attached, err = d.addVolume(f.disks[i], request); err != nil {
			break
		}
		f.result.Volumes = append(f.result.Volumes, attached)
	}
	d.warnIf(d.udev.KeepOnly(d.names()), "old udev rules could not be removed")
	if unsaved := d.saveRecord(false); unsaved != nil {
		f.result.Warnings = append(f.result.Warnings, "the state directory does not name the cache, so give every command --cache "+s.path)
	}
	return errors.Join(err, d.close())
}

// forgetOtherCaches keeps what is known of the drives themselves.
func (d *Daemon) forgetOtherCaches() {
	stale := map[string][]byte{}
	all, _ := d.site.state.GetAll("") // damage is mended by the next write
	for name := range all {
		if kind, _, _ := strings.Cut(name, "/"); slices.Contains([]string{"counters", "policy", "pins"}, kind) {
			stale[name] = nil
		}
	}
	if len(stale) > 0 {
		_ = d.put(stale) // logged
	}
}

// VolumesOf lists the configuration's volumes for Init.
func VolumesOf(c *config.Config) (volumes []AttachRequest) {
	for _, listed := range c.Volumes {
		if listed.Backing != "" {
			volumes = append(volumes, AttachRequest{Path: absolute(listed.Backing), Name: listed.Name})
		}
	}
	return volumes
}
