package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// spareBlock ends a cache file. No write reaches it, so a file that is cut short while it is served stays short.
const spareBlock = 4 * units.KiB

// InitRequest describes a new cache, on the configuration's cache device.
type InitRequest struct {
	// Layout's SetSize is not zero.
	Layout  cache.Layout
	Volumes []AttachRequest
	// Force wipes a filesystem, a partition table or a file, and drops clean volumes. It never loses dirty data.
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
	disks   []storage
	foreign bool        // the device has signatures to wipe
	sparse  bool        // it is a file whose space could not be reserved
	old     []oldVolume // of the caches that the new one replaces
	result  Initialized
}

// Init makes a cache and attaches its disks, whose bytes it leaves alone.
func Init(ctx context.Context, options Options, request InitRequest) (Initialized, error) {
	f := &formatter{InitRequest: request, options: options, site: &site{system: options.system(), path: absolute(options.Config.Cache)}}
	defer f.closeAll()
	for _, check := range []func(context.Context) error{
		f.checkPaths, f.openCache, f.checkOldCache, f.checkRecordedCache, f.checkSignatures, f.openDisks, f.checkSize, f.refuseToDrop, f.checkStateDir, f.removeOrphans,
	} {
		if err := check(ctx); err != nil {
			return Initialized{}, err
		}
	}
	if err := f.format(ctx); err != nil {
		return Initialized{}, err
	}
	err := f.attachAll(ctx)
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
	s := f.site
	if err := control.CheckStopped(s.stateDir.Path()); errors.Is(err, control.ErrRunning) {
		return message.Refuse("a daemon is serving the cache of %s, so that is in use", s.stateDir.Path()).
			Next("Add a disk to it with 'ssdcached attach', or stop it first")
	} else if err != nil {
		return err
	}
	for i, v := range f.Volumes {
		err := s.checkOverlap(v.Path, s.path)
		for _, earlier := range f.Volumes[:i] {
			err = cmp.Or(err, s.refuseOverlap(v.Path, earlier.Path, fmt.Errorf("the disks %s and %s are the same, or overlap", earlier.Path, v.Path)))
		}
		if err != nil {
			return message.Refuse("%w", err)
		}
	}
	return nil
}

func (f *formatter) openCache(ctx context.Context) (err error) {
	s := f.site
	if _, err := s.devices.Look(s.path); errors.Is(err, fs.ErrNotExist) {
		if isDevicePath(s.path) {
			return message.Refuse("the cache device %s does not exist", s.path)
		}
		return nil
	}
	if err := s.refuseZones(s.path); err != nil {
		return err
	}
	if s.ssd, err = s.claim(ctx, s.path, device.Options{}, claimPatience/5); err != nil {
		return message.Refuse("the cache device cannot be used: %w", err)
	}
	return nil
}

// checkSignatures protects what else the cache device holds. A file is taken for someone's unless it is blank.
func (f *formatter) checkSignatures(context.Context) error {
	return f.refuseSignatures(f.site.key == "")
}

func (f *formatter) refuseSignatures(mustBeBlank bool) error {
	s := f.site
	if s.ssd == nil {
		return nil
	}
	found, err := device.Probe(s.ssd)
	if err == nil && len(found) == 0 && s.ssd.IsFile() && mustBeBlank {
		var blank bool
		if blank, err = s.ssd.Blank(); !blank {
			found = []string{"data"}
		}
	}
	if err != nil {
		return message.Refuse("the cache device %s cannot be read: %w", s.path, err)
	}
	if f.foreign = len(found) > 0; f.foreign && !f.Force {
		return message.Refuse("the cache device %s holds %s, which a new cache would destroy", s.path, strings.Join(found, " and ")).
			Next("Check that --cache names the SSD, and add --force to wipe it")
	}
	return nil
}

func (f *formatter) openDisks(ctx context.Context) error {
	for _, v := range f.Volumes {
		disk, err := f.site.openNewDisk(ctx, v.Path)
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
		return message.Refuse("the cache file %s does not exist or is empty", f.site.path).Next("To create it, give its size, as in --cache-size 100GiB")
	case ssd != nil && ssd.IsFile() && (size == 0 || size == ssd.Size()): // it may be sparse, with no room to grow
		f.Layout.Size = max(0, ssd.Size()-spareBlock)
	case size == 0:
		f.Layout.Size = ssd.Size()
	case ssd != nil && !ssd.IsFile() && size > ssd.Size():
		return message.Refuse("--cache-size %v is larger than %s, which has %v", units.Size(size), f.site.path, units.Size(ssd.Size()))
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
		return message.Refuse("%w", err)
	}
	return nil
}

func (f *formatter) checkStateDir(context.Context) error {
	if err := f.site.stateDir.Prepare(); err != nil {
		return message.Refuse("the state directory cannot be written: %w", err).Next("Run this as root, or name another with --state-dir")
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
		f.Layout.Trim = func() { f.trim(oldKey != "") }
		err = cache.Format(s.ssd, f.Layout, old)
	}
	if err == nil {
		err = s.identify()
	}
	if err != nil {
		return fmt.Errorf("the cache could not be made on %s: %w. The disks are untouched", s.path, err)
	}
	s.logs.Remove(oldKey, s.path)
	f.result.Cache, f.result.SizeBytes, f.result.SetBytes = s.path, s.header.Capacity, s.header.SetSize
	return nil
}

func (f *formatter) allocate(ctx context.Context) (err error) {
	s := f.site
	size := f.Layout.Size + spareBlock
	if f.sparse, err = s.devices.Preallocate(s.path, size); err != nil {
		return err
	}
	if f.sparse {
		f.result.Warnings = append(f.result.Warnings, "the space of "+s.path+" could not be reserved, so the cache fails if its filesystem fills up")
	}
	if s.ssd != nil && s.ssd.Size() >= size {
		return nil
	}
	if s.ssd != nil {
		s.close()
	}
	s.ssd, err = s.claim(ctx, s.path, device.Options{}, 0)
	return err
}

// trim clears the space that the cache takes. A file keeps its reservation.
func (f *formatter) trim(heldCache bool) {
	s := f.site
	var err error
	if !s.ssd.IsFile() || f.sparse { // zeroing would take up all the room that its filesystem has
		err = s.ssd.Discard(0, f.Layout.Size)
	} else if err = s.ssd.Zero(0, f.Layout.Size); err == nil {
		// Some filesystems can zero a range only by giving its space up.
		if _, err := s.devices.Preallocate(s.path, f.Layout.Size+spareBlock); err != nil {
			f.result.Warnings = append(f.result.Warnings, fmt.Sprintf("the cache fails if its filesystem fills up: %v", err))
		}
	}
	if err != nil && (heldCache || f.foreign) {
		f.result.Warnings = append(f.result.Warnings, fmt.Sprintf("%s could not be trimmed, so what it held before can be read until it is overwritten: %v", s.path, err))
	}
}

// wipeEnds removes old signatures, by which udev would take the device for a filesystem or an array's member.
func wipeEnds(ssd storage) error {
	zeroes := device.Buffer(int(min(units.MiB, ssd.Size())))
	_, first := ssd.WriteAt(zeroes, 0)
	_, last := ssd.WriteAt(zeroes, ssd.Size()-int64(len(zeroes)))
	return errors.Join(first, last)
}

func (f *formatter) attachAll(ctx context.Context) error {
	s := f.site
	s.record, f.site = nil, nil
	s.state, s.store = s.stateDir.Open(false)
	d, err := open(ctx, s, f.options)
	if err != nil {
		return err
	}
	d.forgetOtherCaches()
	for i, request := range f.Volumes {
		var attached Attached
		if _, attached, err = d.addVolume(ctx, f.disks[i], request); err != nil {
			break
		}
		f.result.Volumes = append(f.result.Volumes, attached)
	}
	d.warnIf(s.rules.KeepOnly(d.names()), "old udev rules could not be removed")
	if unsaved := d.keeper.saveRecord(false); unsaved != nil {
		f.result.Warnings = append(f.result.Warnings, "the state directory does not name the cache, so give every command --cache "+s.path)
	}
	return errors.Join(err, d.close())
}

// forgetOtherCaches keeps what is known of the drives themselves.
func (d *Daemon) forgetOtherCaches() {
	stale := map[string][]byte{}
	all, _ := d.site.state.GetAll("") // damage is mended by the next write
	for name := range all {
		if kind, _, _ := strings.Cut(name, "/"); slices.Contains([]string{"counters", "wear", "policy", "pins"}, kind) {
			stale[name] = nil
		}
	}
	if len(stale) > 0 {
		_ = d.keeper.put(stale) // logged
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
