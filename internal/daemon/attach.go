package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// AttachRequest describes a new volume.
type AttachRequest struct {
	// Path is absolute.
	Path string `json:"path"`
	// Name may be empty.
	Name     string           `json:"name"`
	Settings config.Overrides `json:"settings"`
}

// Attached is a new volume.
type Attached struct {
	Name      string   `json:"name"`
	Disk      string   `json:"disk"`
	SizeBytes int64    `json:"size_bytes"`
	Device    string   `json:"device,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
	// IfCacheLost says what the disk would lack if the SSD were lost.
	IfCacheLost string `json:"if_cache_lost"`
}

// Attach adds a disk to the cache. It writes nothing to the disk.
var Attach = command("attach", func(d *Daemon, ctx context.Context, request AttachRequest, _ func(control.None)) (Attached, error) {
	return d.attach(ctx, request)
})

func (d *Daemon) attach(ctx context.Context, request AttachRequest) (Attached, error) {
	d.admin.Lock()
	defer d.admin.Unlock()
	if d.life.Err() != nil {
		return Attached{}, errStopping
	}
	if err := d.refuseIfAway(); err != nil {
		return Attached{}, err
	}
	if err := d.checkNew(ctx, request.Path); err != nil {
		return Attached{}, message.Refuse("%w", err)
	}
	file, err := d.site.openNewDisk(ctx, request.Path)
	if err != nil {
		return Attached{}, err
	}
	defer d.holdNeighbours(request.Path)()
	v, result, err := d.addVolume(ctx, file, request)
	_ = file.Close()
	if err != nil || !d.serving {
		return result, err
	}
	d.planNumbers()
	v.admin.Lock()
	defer v.admin.Unlock()
	d.workers.Go(v.supervise)
	err = v.bringUp(ctx, attempt{DiskChoice: DiskChoice{Path: request.Path}})
	result.Device = v.front.address()
	return result, err
}

// openNewDisk claims a disk that is about to become a volume.
func (s *site) openNewDisk(ctx context.Context, path string) (storage, error) {
	if err := s.refuseZones(path); err != nil {
		return nil, err
	}
	file, err := s.claim(ctx, path, device.Options{}, claimPatience/10)
	if err != nil {
		return nil, message.Refuse("the disk cannot be used: %w", err)
	}
	if file.Size() == 0 {
		err = message.Refuse("the disk %s is empty, with a size of 0", path)
	} else if _, found := cache.Identify(file); found == nil {
		err = fmt.Errorf("the disk %s holds an ssdcached cache: are --backing and --cache the wrong way round? Nothing was changed", path)
	} else {
		err = s.refuseToExpose(path)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

// refuseZones leaves a device that is not there to whoever opens it.
func (s *site) refuseZones(path string) error {
	switch facts, err := s.devices.Look(path); {
	case facts.Shape.HostManaged:
		return message.Refuse("%s is or lies on a host-managed zoned device, such as an SMR drive, which takes writes only in order", path).
			Next("Use another device, or put dm-zoned on this one and name that")
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return message.Refuse("the device cannot be used: %w", err)
	}
	return nil
}

// addVolume leaves the file open.
func (d *Daemon) addVolume(ctx context.Context, file storage, request AttachRequest) (*volume, Attached, error) {
	s, name := d.site, cmp.Or(request.Name, d.chooseName(request.Path))
	facts, lookErr := s.devices.Look(request.Path)
	_, err := config.DefaultSettings().With(request.Settings)
	if err := errors.Join(err, lookErr, config.CheckName(name)); err != nil {
		return nil, Attached{}, message.Refuse("%w", err)
	}
	result := Attached{Name: name, Disk: request.Path, SizeBytes: file.Size(), Warnings: d.cautions(facts)}
	label := cache.Label{Name: name, Path: request.Path, Notes: map[string]string{}}
	s.noteDisk(&label, facts)
	maps.Copy(label.Notes, request.Settings)
	found, err := s.devices.Contents(ctx, request.Path)
	if err == nil {
		label.Notes[noteContent] = found.Name
	} else {
		result.Warnings = append(result.Warnings, fmt.Sprintf("the disk's UUIDs and partitions can't be read, so it is known by less: %v", err))
	}
	engine, err := d.cache.Attach(label, file, found.Starts)
	if err != nil {
		return nil, Attached{}, fmt.Errorf("%s was not attached: %w. Its data is untouched", request.Path, err)
	}
	v := d.adopt(engine)
	v.usage.noteDiskPools(found.Pools)
	result.Warnings = append(result.Warnings, v.override(request.Settings)...)
	result.IfCacheLost = ifCacheLost(settingsOf(label, d.config.Load(), request.Settings))
	d.keeper.takeRecord(facts)
	if !d.serving {
		if err := s.rules.Hide(name, request.Path, found.Name); err != nil {
			result.Warnings = append(result.Warnings, err.Error())
		}
	}
	return v, result, nil
}

func ifCacheLost(settings config.Settings) string {
	const recent = "the writes since the disk's last write-back"
	switch mode, _ := cache.ParseMode(settings.Mode); { // checked by config
	case mode != cache.WriteBack:
		return fmt.Sprintf("nothing, as the mode is %v", mode)
	case settings.MaxDirtyAge == 0:
		return recent + ", however old, as max-dirty-age sets no limit"
	}
	return fmt.Sprintf("%s, at most %s of them (max-dirty-age)", recent, settings.Text()["max-dirty-age"])
}

// chooseName prefers the name that the configuration gives the disk.
func (d *Daemon) chooseName(path string) string {
	taken := d.names()
	for _, listed := range d.config.Load().Volumes {
		if d.site.same(listed.Backing, path) {
			return listed.Name
		}
		taken = append(taken, listed.Name)
	}
	for n := 0; ; n++ {
		if name := fmt.Sprint("volume", n); !slices.Contains(taken, name) {
			return name
		}
	}
}

// checkNew refuses a disk that is, or shares bytes with, the disk of a volume, connected or not.
func (d *Daemon) checkNew(ctx context.Context, path string) error {
	facts, err := d.site.devices.Look(path)
	if err != nil {
		return fmt.Errorf("the disk cannot be used: %w", err)
	}
	for _, v := range d.list() {
		if same, err := v.finder.mayBe(ctx, facts); err != nil {
			return err
		} else if same {
			return fmt.Errorf("%s is already attached, as volume %s, or is a copy of that volume's disk", path, v.name)
		}
		label := v.engine.Info().Label
		own, found, err := d.site.byName(label.Identity, label.Path)
		if err == nil && found && own.Key != facts.Key {
			err = d.site.refuseOverlap(path, own.Path, overlapError(path, own.Path, v))
		}
		if err != nil {
			return err
		}
	}
	return d.checkApart(path, nil)
}

func overlapError(path, disk string, v *volume) error {
	return fmt.Errorf("%s overlaps %s, the disk of volume %s", path, disk, v.name)
}

// checkApart refuses a disk that shares bytes with the cache, or with a volume in use other than self.
func (d *Daemon) checkApart(path string, self *volume) error {
	s := d.site
	if err := s.checkOverlap(path, s.path); err != nil {
		return err
	}
	for _, v := range d.list() {
		if at := v.front.address(); isDevicePath(at) {
			if on, err := s.liesOn(path, at); err != nil {
				return err
			} else if on {
				return fmt.Errorf("%s lies on the volume %s, and a cache cannot serve its own volume", path, v.name)
			}
		}
		if l := v.disk(); l != nil && v != self {
			if err := s.refuseOverlap(path, l.file.Place(), overlapError(path, l.file.Place(), v)); err != nil {
				return err
			}
		}
	}
	return nil
}

// cautions lists what will work less well than the user may expect.
func (d *Daemon) cautions(disk device.Facts) (warnings []string) {
	if disk.File {
		return nil
	}
	for _, other := range [][2]string{{"the cache", d.site.path}, {"the state directory", d.site.stateDir.Path()}} {
		if shared, _ := d.site.devices.SharedDrive(disk.Path, other[1]); shared != "" {
			warnings = append(warnings, fmt.Sprintf("%s and %s are both on %s, which will therefore not sleep", other[0], disk.Path, shared))
		}
	}
	if disk.Trust == device.NoName {
		warnings = append(warnings, disk.Path+" has no serial number of its own, so it is known only by its size and contents")
	}
	return warnings
}

// attachListed attaches the volumes that the configuration has and the cache lacks.
func (d *Daemon) attachListed() {
	if d.configProblem.Load() != nil { // the file may no longer list them
		return
	}
	for _, listed := range d.config.Load().Volumes {
		if d.named(listed.Name) != nil {
			continue
		}
		if listed.Backing == "" {
			d.log.Warn("the configuration lists a volume that the cache lacks, and gives it no backing", "volume", listed.Name)
			continue
		}
		result, err := d.attach(d.life, AttachRequest{Path: absolute(listed.Backing), Name: listed.Name})
		if err != nil {
			d.log.Error("a listed volume was not attached; reload to try again", "volume", listed.Name, "error", err)
		}
		for _, warning := range result.Warnings {
			d.log.Warn(warning)
		}
	}
}
