package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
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
	for _, v := range d.list() {
		if v.isAt(request.Path) && !device.SameStorage(request.Path, v.servedAt()) {
			return Attached{}, fmt.Errorf("%s is already attached, as volume %s. Nothing was changed", request.Path, v.name)
		}
	}
	if err := d.checkApart(request.Path, nil); err != nil {
		return Attached{}, fmt.Errorf("%w. Nothing was changed", err)
	}
	file, err := openNewDisk(ctx, request.Path)
	if err != nil {
		return Attached{}, err
	}
	v, result, err := d.addVolume(file, request)
	_ = file.Close()
	if err != nil || !d.serving {
		return result, err
	}
	d.planNumbers()
	v.admin.Lock()
	defer v.admin.Unlock()
	d.workers.Go(v.supervise)
	err = v.bringUp(ctx, DiskChoice{})
	result.Device = v.servedAt()
	return result, err
}

// openNewDisk claims a disk that is about to become a volume.
func openNewDisk(ctx context.Context, path string) (*device.File, error) {
	file, err := claim(ctx, path, device.Options{}, claimPatience/10)
	if err != nil {
		return nil, fmt.Errorf("the disk cannot be used: %w. Nothing was changed", err)
	}
	if file.Size() == 0 {
		err = fmt.Errorf("the disk %s is empty, with a size of 0. Nothing was changed", path)
	} else if _, found := cache.Identify(file); found == nil {
		err = fmt.Errorf("the disk %s holds an ssdcached cache: are --backing and --cache the wrong way round? Nothing was changed", path)
	}
	if err != nil {
		_ = file.Close()
		return nil, err
	}
	return file, nil
}

func (d *Daemon) addVolume(file *device.File, request AttachRequest) (*volume, Attached, error) {
	name := cmp.Or(request.Name, chooseName(d.config.Load(), request.Path, d.names()))
	if _, err := config.DefaultSettings().With(request.Settings); errors.Join(err, config.CheckName(name)) != nil {
		return nil, Attached{}, fmt.Errorf("%w. Nothing was changed", errors.Join(err, config.CheckName(name)))
	}
	notes := map[string]string{noteCachePath: d.site.path, noteCacheKey: d.site.key}
	maps.Copy(notes, request.Settings)
	engine, err := d.cache.Attach(cache.Label{Name: name, Path: request.Path, Identity: file.Identity(), Notes: notes}, file, partitionStarts(file))
	if err != nil {
		return nil, Attached{}, fmt.Errorf("%s was not attached: %w. Its data is untouched", request.Path, err)
	}
	v := d.adopt(engine)
	result := Attached{Name: name, Disk: request.Path, SizeBytes: file.Size(), Warnings: d.cautions(file)}
	result.Warnings = append(result.Warnings, v.override(request.Settings)...)
	_ = d.saveRecord(false) // logged
	if !d.serving {
		if err := d.udev.Hide(name, request.Path); err != nil {
			result.Warnings = append(result.Warnings, err.Error())
		}
	}
	return v, result, nil
}

// chooseName prefers the name that the configuration gives the disk.
func chooseName(c *config.Config, path string, taken []string) string {
	for _, listed := range c.Volumes {
		if device.SameStorage(listed.Backing, path) {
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

func partitionStarts(file *device.File) (starts []int64) {
	if node, ok := file.Node(); ok {
		for _, partition := range node.Partitions() {
			starts = append(starts, partition.Start())
		}
	}
	return starts
}

// checkApart refuses a disk that shares bytes with the cache or with a volume other than self.
func (d *Daemon) checkApart(path string, self *volume) error {
	if err := checkOverlap(path, d.site.path); err != nil {
		return err
	}
	for _, v := range d.list() {
		if at := v.servedAt(); strings.HasPrefix(at, "/dev/") && liesOn(path, at) {
			return fmt.Errorf("%s lies on the volume %s, and a cache cannot serve its own volume", path, v.name)
		}
		if l := v.link.Load(); l != nil && v != self {
			if overlap, _ := device.Overlap(path, l.file.Path()); overlap {
				return fmt.Errorf("%s overlaps %s, the disk of volume %s", path, l.file.Path(), v.name)
			}
		}
	}
	return nil
}

func checkOverlap(disk, ssd string) error {
	if device.SameStorage(disk, ssd) {
		return fmt.Errorf("the disk %s and the cache %s are the same device: name two different ones", disk, ssd)
	}
	if overlap, _ := device.Overlap(disk, ssd); overlap { // what cannot be looked at cannot be opened either
		return fmt.Errorf("the disk %s and the cache %s overlap, as one lies on the other: name two separate ones", disk, ssd)
	}
	return nil
}

// cautions lists what will work less well than the user may expect.
func (d *Daemon) cautions(file *device.File) (warnings []string) {
	if file.IsFile() {
		return nil
	}
	for _, other := range [][2]string{{"the cache", d.site.path}, {"the state directory", d.site.stateDir}} {
		if shared, _ := device.SharedDrive(file.Path(), other[1]); shared != "" {
			warnings = append(warnings, fmt.Sprintf("%s and %s are both on %s, which will therefore not sleep", other[0], file.Path(), shared))
		}
	}
	if file.Identity() == "" {
		warnings = append(warnings, file.Path()+" has no serial number, so it is known only by its path, size and contents")
	}
	return warnings
}

// attachListed attaches the volumes that the configuration has and the cache lacks.
func (d *Daemon) attachListed() {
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

// SetRequest changes the settings of the named volumes, or with no name of all.
type SetRequest struct {
	Volumes  []string         `json:"volumes"`
	Settings config.Overrides `json:"settings"`
}

// Changed is a volume's settings after Set.
type Changed struct {
	Name     string           `json:"name"`
	Settings config.Overrides `json:"settings"`
	Warnings []string         `json:"warnings,omitempty"`
}

// Set changes settings at once, and stores them with the volume.
var Set = command("set", func(d *Daemon, _ context.Context, request SetRequest, _ func(control.None)) (results []Changed, err error) {
	if _, err := config.DefaultSettings().With(request.Settings); err != nil {
		return nil, err
	}
	volumes, err := d.findAll(request.Volumes)
	if err != nil {
		return nil, err
	} else if len(volumes) == 0 {
		return nil, errNoVolumes
	}
	for _, v := range volumes {
		result := Changed{Name: v.name}
		err := v.relabel(func(label *cache.Label) {
			maps.Copy(label.Notes, request.Settings)
			if _, ok := request.Settings["mode"]; ok && label.Notes[noteDetaching] != "" {
				delete(label.Notes, noteDetaching)
				result.Warnings = append(result.Warnings, "the detach of "+v.name+" is called off")
			}
		})
		if err != nil && !d.serving {
			return nil, fmt.Errorf("the settings of %s could not be stored: %w. Run 'ssdcached check'", v.name, err)
		} else if err != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the change lasts until the daemon stops, as it could not be stored: %v", err))
		}
		result.Warnings = append(result.Warnings, v.override(request.Settings)...)
		if err := v.configureDrives(); err != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the drives keep their power method: %v", err))
		}
		result.Settings = v.status().Settings
		results = append(results, result)
	}
	return results, nil
})

// override puts settings in force, and warns of those that the configuration will undo.
func (v *volume) override(changes config.Overrides) (warnings []string) {
	v.mu.Lock()
	maps.Copy(v.live, changes)
	v.mu.Unlock()
	v.configure()
	c := v.d.config.Load()
	configured := c.Settings(v.name).Text()
	wanted, _ := c.Settings(v.name).With(changes) // checked by the caller
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		if _, ok := c.Overrides(v.name)[key]; ok && configured[key] != wanted.Text()[key] {
			warnings = append(warnings, fmt.Sprintf("the configuration file or a flag of serve sets %s of %s to %s, and wins at the next start", key, v.name, configured[key]))
		}
	}
	return warnings
}
