package daemon

import (
	"cmp"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/control"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/diskmodel"
	"github.com/ssdcached/ssdcached/internal/drive"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/metrics"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

// Keys of a volume's notes in the superblock. The settings that `set` and `attach` gave stand beside them, under their own names.
const (
	noteNumber    = "number"
	noteDetaching = "detaching"
	// The cache device as it was at the last connection. They show that a set of files has been moved or copied.
	noteCachePath = "cache-path"
	noteCacheKey  = "cache-key"
)

// volume is the engine's volume, with its disk and its front end.
type volume struct {
	*cache.Volume
	d    *Daemon
	name string
	key  string // of its values in the state directory

	// admin is held to connect, expose, disconnect or remove the volume. It may be held across disk I/O.
	admin       sync.Mutex
	removed     bool
	halfRemoved error        // why the engine, which has given it up, still lists it
	connected   bool         // it has had its disk in this run
	number      int          // the N of /dev/ublkbN that it asks for
	ublk        *ublk.Device // while it is served by ublk
	link        atomic.Pointer[link]
	look        await.Signal // its disk may have come or gone

	// mu guards what follows, and is never held across disk I/O.
	mu        sync.Mutex
	device    string           // where it is served
	problem   error            // why it has no disk, or is not served
	live      config.Overrides // from `set`, which wins over the file until that changes
	settings  config.Settings
	pastPower metrics.Totals // of links that have ended
	learned   []byte         // the sleep policy's, for the next link

	labelMu sync.Mutex
	pinMu   sync.Mutex
	pins    []Pin

	ledger        metrics.Ledger // as at the start
	recordedDirty atomic.Bool
	diskReads     atomic.Uint64
	watcher       *diskmodel.Watcher
	health        *health.Monitor
	latencies     metrics.Latencies
	tap           tap
}

func (d *Daemon) adopt(engine *cache.Volume) *volume {
	info := engine.Info()
	v := &volume{
		Volume: engine, d: d, name: info.Name, key: volumeKey(d.site.header.ID, info.ID), number: ublk.AnyNumber,
		look: await.NewSignal(), live: config.Overrides{}, watcher: diskmodel.NewWatcher(info.Size),
	}
	v.tap.doorbell, v.tap.filling = await.NewSignal(), await.NewSignal()
	v.ledger = d.loadLedger(v.key)
	if d.site.state != nil {
		v.learned, _ = d.site.state.Get("policy/" + v.key) // it can be learned again
	}
	v.health = health.New(engine, v.watcher, d.healthStore(), d.log)
	v.configure()
	v.restorePins()
	d.listMu.Lock()
	defer d.listMu.Unlock()
	d.volumes = append(d.volumes, v)
	return v
}

// settingsOf lays the file and flags over what is stored with a volume, and live changes over both.
func settingsOf(label cache.Label, c *config.Config, live config.Overrides) config.Settings {
	settings := config.DefaultSettings()
	for _, layer := range []config.Overrides{label.Notes, c.Overrides(label.Name), live} {
		for _, key := range config.SettingNames() {
			if text, ok := layer[key]; ok {
				settings, _ = settings.With(config.Overrides{key: text}) // a newer version's value is passed over
			}
		}
	}
	settings.Mode = cmp.Or(settings.Mode, cache.WriteBack.String())
	if label.Notes[noteDetaching] != "" {
		settings.Mode = cache.PassThrough.String()
	}
	return settings
}

// configure puts the volume's settings in force.
func (v *volume) configure() {
	v.mu.Lock()
	defer v.mu.Unlock()
	before := v.settings
	v.settings = settingsOf(v.Info().Label, v.d.config.Load(), v.live)
	mode, _ := cache.ParseMode(v.settings.Mode) // checked by config
	v.Configure(cache.Settings{Mode: mode, MaxDirtyAge: v.settings.MaxDirtyAge, Placement: v.settings.Placement})
	if l := v.link.Load(); l != nil && before != v.settings {
		l.power.Configure(v.sleepSettings())
	}
}

// configureDrives may wait for a drive, so it is apart from configure.
func (v *volume) configureDrives() error {
	if l := v.link.Load(); l != nil {
		return l.drives.Configure(v.driveOptions())
	}
	return nil
}

// sleepSettings needs mu.
func (v *volume) sleepSettings() spindown.Settings {
	if !v.d.serving {
		return spindown.Settings{Idle: spindown.Never}
	}
	return spindown.Settings{Idle: v.settings.Idle, MaxSpinUps: v.settings.MaxSpinUps}
}

func (v *volume) driveOptions() drive.Options {
	v.mu.Lock()
	defer v.mu.Unlock()
	return drive.Options{Method: v.settings.PowerMethod, Methods: v.d.config.Load().DriveMethods, Poll: v.settings.PowerPoll, Log: v.d.log.With("volume", v.name)}
}

// relabel changes the superblock, unless the change is none.
func (v *volume) relabel(change func(*cache.Label)) error {
	v.labelMu.Lock()
	defer v.labelMu.Unlock()
	old, label := v.Info().Label, v.Info().Label
	if label.Notes == nil {
		label.Notes = map[string]string{}
	}
	change(&label)
	if label.Path == old.Path && label.Identity == old.Identity && maps.Equal(label.Notes, old.Notes) {
		return nil
	}
	return v.Relabel(label)
}

func (v *volume) detaching() bool { return v.Info().Notes[noteDetaching] != "" }

func (v *volume) servedAt() string {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.device
}

func (v *volume) setServedAt(device string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.device = device
}

// isAt reports whether a path leads to the volume's device or disk.
func (v *volume) isAt(path string) bool {
	if !filepath.IsAbs(path) {
		return false
	}
	label := v.Info().Label
	if identity, err := device.IdentityOf(path); err == nil && !device.SameStorage(path, v.servedAt()) && label.Identity != "" {
		return identity == label.Identity
	}
	return path == label.Path || device.SameStorage(path, label.Path) || device.SameStorage(path, v.servedAt())
}

func (v *volume) totals() metrics.Totals {
	v.mu.Lock()
	defer v.mu.Unlock()
	totals := v.ledger.Plus(metrics.OfVolume(v.Stats())).Plus(v.pastPower)
	if l := v.link.Load(); l != nil {
		totals = totals.Plus(metrics.OfPower(l.power.Status()))
	}
	return totals
}

// needsHandover reports whether the next process must hear of a flush that failed or is owed, or of a disk that it should not wake.
func (v *volume) needsHandover() bool {
	label := v.Info().Label
	onFile := strings.HasPrefix(label.Identity, device.FilePrefix) || isFile(label.Path)
	stats := v.Stats()
	return stats.FlushFailed || stats.Unflushed || v.Resting() && !onFile
}

func (v *volume) status() control.VolumeStatus {
	info, stats := v.Info(), v.Stats()
	status := volumeStatus(info, stats.Usage, v.totals())
	status.Mode, status.Online = stats.Mode.String(), stats.Online
	v.mu.Lock()
	status.Device, status.Settings = v.device, v.settings.Text()
	if v.problem != nil {
		status.Problems = append(status.Problems, v.problem.Error())
	}
	v.mu.Unlock()
	if l := v.link.Load(); l != nil {
		power := l.power.Status()
		status.Disk = l.file.Path()
		status.Power.State, status.Power.Since, status.Power.SleepAt = power.State.String(), power.Since, power.SleepAt
		status.Power.Problem, status.Power.IdleSeconds = power.Problem, -1
		if power.Timeout != spindown.Never {
			status.Power.IdleSeconds = power.Timeout.Seconds()
		}
	}
	status.Problems = slices.Concat(status.Problems, problemsIn(stats))
	v.addHealth(&status)
	return status
}

func problemsIn(stats cache.VolumeStats) (problems []string) {
	if stats.DiskFailing {
		problems = append(problems, "the disk is failing requests. Dirty data stays in the cache and is retried. See the kernel's log and 'smartctl -a'")
	}
	if stats.FlushFailed {
		problems = append(problems, "a flush failed, so recent writes may be lost and every further flush fails. Unmount the volume, stop and start the daemon, and run fsck")
	}
	if stats.UnreadableDirty > 0 {
		problems = append(problems, "the cache device could not read data that the disk lacks. Run 'ssdcached drain' to save the rest; the log has the places")
	}
	return problems
}
