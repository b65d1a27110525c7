package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/health"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

// volume is the engine's volume, with its disk and its front end.
type volume struct {
	engine *cache.Volume
	d      *Daemon
	name   string
	key    string // of its values in the state directory

	life atomic.Pointer[life]
	look await.Signal // its disk may have come, gone or changed
	// admin is held to connect, expose, disconnect or remove the volume.
	admin      await.Lock
	labelLock  await.Lock
	rulesLock  await.Lock
	keepUpLock await.Lock

	// mu guards the settings, and is never held across disk I/O.
	mu       sync.Mutex
	live     config.Overrides // from `set`, which wins over the file until that changes
	settings config.Settings
	past     past // guarded by mu

	recordedDirty atomic.Bool
	watcher       *diskmodel.Watcher
	health        *health.Monitor

	finder     finder
	front      front
	growth     growth
	requests   requests
	usage      usage
	pins       pins
	encryption encryption
	tap        tap
	wakes      wakes
	losses     losses
}

// past is what a volume carries over from earlier daemons, and from earlier connections of its disk.
type past struct {
	ledger  metrics.Ledger // never changes
	power   metrics.Totals
	learned []byte // the sleep policy's
	// keptUpUntil is what `wake --for` asked for.
	keptUpUntil time.Time
}

func (d *Daemon) adopt(engine *cache.Volume) *volume {
	info := engine.Info()
	v := &volume{
		engine: engine, d: d, name: info.Name, key: volumeKey(d.site.header.ID, info.ID),
		look: await.NewSignal(), live: config.Overrides{}, watcher: diskmodel.NewWatcher(info.Size),
		admin: await.NewLock(), labelLock: await.NewLock(), rulesLock: await.NewLock(), keepUpLock: await.NewLock(),
	}
	v.life.Store(&life{goal: goalIn(info.Label)})
	v.finder.v, v.front.v, v.requests.v, v.usage.v, v.pins.v, v.encryption.v, v.tap.v = v, v, v, v, v, v, v
	v.wakes.v, v.growth.v, v.losses.v = v, v, v
	v.finder.looks, v.front.number = map[device.Facts]look{}, ublk.AnyNumber
	v.usage.changed = await.NewSignal()
	v.usage.setStarts(info.Landmarks)
	v.past.ledger = d.keeper.loadLedger(v.key)
	if d.site.state != nil {
		v.past.learned, _ = d.site.state.Get("policy/" + v.key) // it can be learned again
		v.past.keptUpUntil = load[time.Time](d.site.state, "awake/"+v.key)
	}
	v.health = health.New(engine, v.watcher, d.healthStore(), d.log)
	v.configure()
	v.pins.restore()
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
	if goalIn(label) == leave || label.Notes[noteEncrypted] != "" {
		settings.Mode = cache.PassThrough.String()
	}
	return settings
}

// configure puts the volume's settings in force.
func (v *volume) configure() {
	v.mu.Lock()
	defer v.mu.Unlock()
	before := v.settings
	v.settings = settingsOf(v.engine.Info().Label, v.d.config.Load(), v.live)
	mode, _ := cache.ParseMode(v.settings.Mode) // checked by config
	if v.d.site.away != nil || v.encryption.unsure.Load() {
		mode = cache.PassThrough
	} else if mode == cache.WriteBack && (v.d.keeper.recordMisleads.Load() || v.d.mover.draining.Load()) {
		mode = cache.WriteThrough
	}
	v.d.warnIf(v.engine.Configure(cache.Settings{Mode: mode, MaxDirtyAge: v.settings.MaxDirtyAge, Placement: v.settings.Placement}), "the volume keeps its settings")
	if l := v.disk(); l != nil && before != v.settings {
		l.power.Configure(v.sleepSettings())
	}
}

// configureDrives may wait for a drive, so it is apart from configure.
func (v *volume) configureDrives() error {
	if l := v.disk(); l != nil {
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

func (v *volume) totals() metrics.Totals {
	v.mu.Lock()
	defer v.mu.Unlock()
	totals := v.past.ledger.Plus(metrics.OfVolume(v.engine.Stats())).Plus(v.past.power)
	if l := v.now().disk; l != nil {
		totals = totals.Plus(metrics.OfPower(l.power.Status()))
	}
	return totals
}

// needsHandover reports whether the next process must hear of a flush that failed or is owed, or of a disk that it should not wake.
func (v *volume) needsHandover() bool {
	label := v.engine.Info().Label
	stats := v.engine.Stats()
	return stats.FlushFailed || stats.Unflushed || v.engine.Resting() && !wasFile(label.Identity, label.Path)
}

func (v *volume) status() control.VolumeStatus {
	info, stats := v.engine.Info(), v.engine.Stats()
	status := volumeStatus(info, stats.Usage, v.totals())
	status.Mode, status.Online = stats.Mode.String(), stats.Online
	status.Device, status.Scrubbing = v.front.address(), v.engine.Scrubbing()
	v.mu.Lock()
	status.Settings = v.settings.Text()
	v.mu.Unlock()
	if why := v.now().why; why != nil {
		status.Problems = append(status.Problems, why.Error())
	}
	if l := v.disk(); l != nil {
		power := l.power.Status()
		status.Disk = l.file.Place()
		status.Power.State, status.Power.Since, status.Power.SleepAt = power.State.String(), power.Since, power.SleepAt
		status.Power.Problem, status.Power.KeptUpBy, status.Power.IdleSeconds = power.Problem, power.KeptUpBy, -1
		if power.Timeout != spindown.Never {
			status.Power.IdleSeconds = power.Timeout.Seconds()
		}
	}
	status.MinorProblems = slices.Concat(encryptionProblems(info.Label), v.pins.problems(), v.growth.problems())
	status.Problems = slices.Concat(status.Problems, problemsIn(stats), v.losses.problems(), status.MinorProblems)
	if v.encryption.unsure.Load() {
		status.Problems = append(status.Problems, unsureOfEncryption)
	}
	v.addHealth(&status)
	return status
}

func problemsIn(stats cache.VolumeStats) (problems []string) {
	if stats.DiskFailing {
		problems = append(problems, "the disk is failing requests. Dirty data stays in the cache and is retried. See the kernel's log and 'smartctl -a'")
	}
	// A missing disk and unreadable data have their own words.
	if err := stats.WriteBackFailure; err != nil && stats.Online && !errors.Is(err, cache.ErrUnreadable) {
		problems = append(problems, fmt.Sprintf("write-back has failed: %v. The cache keeps %v that the disk lacks, and tries again. Mend the cause, then run 'ssdcached drain'",
			err, units.Size(stats.DirtyBytes)))
	}
	if stats.FlushFailed {
		problems = append(problems, "writes that were acknowledged may be lost, so every flush fails. Unmount the volume, stop and start the daemon, and run fsck")
	}
	return problems
}
