package daemon

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/metrics"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

var errDiskAbsent = errors.New("its disk is absent")

// DiskChoice is what a user says about a volume's disk.
type DiskChoice struct {
	// Path is absolute. If it is empty, the disk is looked for.
	Path string `json:"path,omitempty"`
	// Clone accepts a disk of another identity.
	Clone     bool           `json:"clone,omitempty"`
	IfChanged cache.Conflict `json:"if_changed,omitempty"`
}

// connect gives the volume its disk, unless it has it. The caller holds admin.
func (v *volume) connect(ctx context.Context, choice DiskChoice) error {
	if l := v.link.Load(); l != nil {
		if choice.Path != "" && !device.SameStorage(choice.Path, l.file.Path()) {
			return fmt.Errorf("volume %s has its disk, %s, so it cannot take %s. Nothing was changed", v.name, l.file.Path(), choice.Path)
		}
		return nil
	}
	if v.halfRemoved != nil {
		return v.halfRemoved
	}
	path, err := v.findDisk(choice)
	if err == nil {
		err = v.connectAt(ctx, path, choice)
	}
	if err != nil {
		err = v.explainDisk(path, err)
	}
	v.setProblem(err)
	return err
}

// needsChoice reports whether only the user can settle what became of the disk.
func needsChoice(err error) bool {
	return errors.Is(err, cache.ErrDiskChanged) || errors.Is(err, cache.ErrStaleUser)
}

func (v *volume) setProblem(err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.problem = err
}

func (v *volume) findDisk(choice DiskChoice) (string, error) {
	label := v.Info().Label
	paths := []string{choice.Path}
	if choice.Path == "" {
		listed, _ := v.d.config.Load().Volume(v.name)
		moved := movedWith(label.Path, filepath.Dir(label.Notes[noteCachePath]), filepath.Dir(v.d.site.path))
		paths = candidates(label.Identity, listed.Backing, moved, label.Path)
	}
	var refusal error
	for _, path := range paths {
		identity, err := device.IdentityOf(path)
		switch {
		case err == nil && (choice.Clone || v.accepts(path, identity)):
			return absolute(path), nil
		case refusal != nil:
		case err == nil:
			refusal = fmt.Errorf("%s: %w, which is %s", path, cache.ErrWrongDisk, v.describeDisk())
		case choice.Path != "" || !isAbsent(err):
			refusal = err
		}
	}
	if refusal == nil {
		refusal = fmt.Errorf("%w: it is %s", errDiskAbsent, v.describeDisk())
	}
	return "", refusal
}

func (v *volume) describeDisk() string {
	label := v.Info().Label
	if label.Identity == "" || strings.HasPrefix(label.Identity, device.FilePrefix) {
		return label.Path
	}
	if path, err := device.Find(label.Identity); err == nil {
		return fmt.Sprintf("%s, now at %s", label.Identity, path)
	}
	return fmt.Sprintf("%s, last seen at %s", label.Identity, label.Path)
}

// accepts reports whether the storage at path may be the volume's disk. The engine still compares its contents.
func (v *volume) accepts(path, identity string) bool {
	label := v.Info().Label
	wasFile := label.Identity == "" || strings.HasPrefix(label.Identity, device.FilePrefix)
	if !isFile(path) || !wasFile {
		return identity == label.Identity
	}
	if identity == label.Identity && (identity != "" || device.SameStorage(path, label.Path)) {
		return true
	}
	// A file's identity is its inode, which a copy or a restore changes.
	atOldPlace, err := device.IdentityOf(label.Path)
	return label.Notes[noteCacheKey] != v.d.site.key || err != nil || atOldPlace != label.Identity
}

func (v *volume) connectAt(ctx context.Context, path string, choice DiskChoice) error {
	d := v.d
	if err := d.checkApart(path, v); err != nil {
		return err
	}
	file, err := claim(ctx, path, device.Options{}, claimPatience)
	if err != nil {
		return err
	}
	if !choice.Clone && !v.accepts(path, file.Identity()) { // the name went to another disk since it was looked up
		_ = file.Close()
		return fmt.Errorf("%s: %w, which is %s", path, cache.ErrWrongDisk, v.describeDisk())
	}
	l, err := v.newLink(file)
	if err != nil {
		return err
	}
	// The label takes the new identity only once the engine has accepted the disk's size and contents.
	disk := cache.Disk{Device: l.disk, Power: l.power, Identity: v.Info().Identity, IfChanged: choice.IfChanged, InUse: func() bool { return v.inUse(ctx) }}
	err = v.Connect(disk)
	// The users of a waiting device can't unmount it, so their requests are failed.
	if errors.Is(err, cache.ErrStaleUser) && choice.IfChanged == cache.KeepDisk && v.servedAt() == "" {
		if _, err = removeOrphan(ctx, v.owner(), true); err == nil {
			err = v.Connect(disk)
		}
	}
	if err != nil {
		l.close()
		return fmt.Errorf("%s: %w", path, err)
	}
	d.warnIf(v.relabel(func(label *cache.Label) {
		if !device.SameStorage(label.Path, path) {
			label.Path = path
		}
		label.Identity, label.Notes[noteCachePath], label.Notes[noteCacheKey] = file.Identity(), d.site.path, d.site.key
	}), "the disk's new place could not be noted")
	l.startController(v.PrepareStandby)
	v.mu.Lock()
	v.link.Store(l)
	l.power.Configure(v.sleepSettings()) // they may have changed meanwhile
	v.mu.Unlock()
	v.connected = true
	return nil
}

// disconnect lets go of the disk. The caller holds admin.
func (v *volume) disconnect() {
	l := v.link.Load()
	if l == nil {
		return
	}
	v.Disconnect()
	l.stopController()
	v.mu.Lock()
	v.pastPower = v.pastPower.Plus(metrics.OfPower(l.power.Status()))
	v.learned, _ = l.power.MarshalPolicy()
	v.link.Store(nil)
	v.mu.Unlock()
	l.close()
}

func (v *volume) explainDisk(path string, err error) error {
	risk := "No data is at risk"
	if usage := v.Usage(); usage.DirtyBytes > 0 {
		risk = fmt.Sprintf("The cache keeps %v that the disk lacks, written since %s", units.Size(usage.DirtyBytes), when(usage.DirtySince))
	}
	switch {
	case errors.Is(err, cache.ErrDiskChanged):
		return fmt.Errorf("volume %[1]s: %[2]w. It was probably mounted or repaired without the cache. Nothing was changed, and the two no longer fit together. Choose:\n"+
			"  ssdcached drain %[1]s --if-changed keep-disk    drops the cache's writes; right if the bare disk was mounted or repaired\n"+
			"  ssdcached drain %[1]s --if-changed keep-cache   lays them over the disk; right only if the change lies elsewhere, such as in the partition table\n"+
			"Then run fsck. To keep both, copy %[3]s and %[4]s first", v.name, err, path, v.d.site.path)
	case errors.Is(err, cache.ErrStaleUser):
		first := "fails the requests of that user; unmount it then"
		if v.servedAt() != "" {
			first = "works once the volume is unmounted"
		}
		return fmt.Errorf("volume %[1]s: %[2]w. A filesystem that is still mounted would write old metadata over the change. Nothing was changed. Choose:\n"+
			"  ssdcached drain %[1]s --if-changed keep-disk    %[3]s; right if the bare disk was mounted or repaired\n"+
			"  ssdcached drain %[1]s --if-changed keep-cache   lets the user go on; right only if the change lies elsewhere, such as in the partition table\n"+
			"Then run fsck", v.name, err, first)
	case errors.Is(err, cache.ErrWrongDisk) && path != "":
		return fmt.Errorf("volume %s: %w. It was not touched. %s. To resize a disk, give it its old size, run 'ssdcached detach', resize it, and attach it again", v.name, err, risk)
	case errors.Is(err, cache.ErrWrongDisk):
		return fmt.Errorf("volume %[1]s: %[2]w. It was not touched. %[3]s. Connect the right disk; if this one is an exact copy, "+
			"run 'ssdcached drain %[1]s --backing DISK --clone'. To add it as a new volume, use 'ssdcached attach'", v.name, err, risk)
	case errors.Is(err, errDiskAbsent):
		return fmt.Errorf("volume %[1]s: %[2]w. %[3]s. Connect it again; if it is gone for good, run 'ssdcached detach %[1]s --abandon'", v.name, err, risk)
	}
	return fmt.Errorf("volume %s cannot use its disk: %w. %s. Put that right and try again", v.name, err, risk)
}

// assign says which volume a disk that the user named is meant for.
func (d *Daemon) assign(path string, volumes []*volume) (*volume, error) {
	if len(volumes) == 0 {
		return nil, errNoVolumes
	}
	for _, v := range volumes {
		if len(volumes) == 1 || v.isAt(path) {
			return v, nil
		}
	}
	for _, v := range volumes {
		if found, err := v.findDisk(DiskChoice{}); err == nil && device.SameStorage(found, path) {
			return v, nil
		}
	}
	return nil, fmt.Errorf("%s is the disk of none of the volumes (%s). Nothing was changed. Leave --backing out, "+
		"or add the disk with 'ssdcached attach'", path, strings.Join(d.names(), ", "))
}
