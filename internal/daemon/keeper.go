package daemon

import (
	"encoding/json"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/device"
	"github.com/ssdcached/ssdcached/internal/metrics"
)

const (
	recordInterval  = 5 * time.Second
	cleanInterval   = time.Minute
	counterInterval = 10 * time.Minute
	// recordPatience bounds the wait of a write-back for the state directory: saving the data matters more.
	recordPatience = 5 * time.Second
)

// keeper writes to the state directory, beside the I/O path and only when something has changed.
type keeper struct {
	dirtied     await.Signal // a clean volume has taken a write
	stateErrors atomic.Int64
	failing     atomic.Bool

	// recordIsAnothers says that the record is of another copy of this cache. It stays at least until a disk is accepted.
	recordIsAnothers atomic.Bool
	// recordMisleads says that the record calls the cache stopped and can't be changed, so no write may be held.
	recordMisleads atomic.Bool

	saveLock    await.Lock // guards what follows
	savedRecord *Record
	savedTotals map[string]metrics.Totals
}

func (d *Daemon) keepState() {
	for countersSaved, wasClean := time.Now(), false; ; {
		// A write that raced the look which found all clean raises no signal, so one more look follows soon.
		clean, wait := !slices.ContainsFunc(d.list(), func(v *volume) bool { return v.recordedDirty.Load() }), recordInterval
		if clean && wasClean {
			wait = cleanInterval
		}
		wasClean = clean
		select {
		case <-d.life.Done():
			return
		case <-d.dirtied:
			wasClean = false
		case <-time.After(wait):
		}
		if time.Since(countersSaved) >= counterInterval {
			countersSaved = time.Now()
			d.saveAll(false)
		} else {
			_ = d.saveRecord(false) // logged
		}
		_ = await.Pause(d.life, time.Second)
	}
}

// standingChanged holds up a write-back until the record no longer calls its disks whole.
func (d *Daemon) standingChanged(mixed bool) {
	saved := make(chan struct{})
	d.hiding.Go(func() {
		defer close(saved)
		_ = d.saveRecord(false) // logged
	})
	select {
	case <-saved:
	case <-time.After(recordPatience):
		if mixed {
			d.hiding.Go(func() { _ = d.site.stateDir.Outdate() }) // a rename may get through where a flush does not
		}
	}
}

func (d *Daemon) saveAll(final bool) {
	_ = d.saveRecord(final) // logged
	d.saveCounters(final)
}

// noteState counts the outcome of a write to the state directory, and logs the first failure of a run of them.
func (d *Daemon) noteState(err error) error {
	if err != nil {
		d.stateErrors.Add(1)
	}
	if !d.failing.Swap(err != nil) && err != nil {
		d.log.Warn("the state directory cannot be written. No data is at risk, but the next start may be cold and need --cache", "error", err)
	}
	return err
}

// takeRecord follows the acceptance of a disk. A copy of the cache with a disk of its own leaves
// the record to its original.
func (d *Daemon) takeRecord(disk device.Facts) {
	s := d.site
	if !s.originalIsPresent() || slices.ContainsFunc(s.record.Volumes, func(v RecordedVolume) bool { return v.Identity == disk.Name }) {
		d.recordIsAnothers.Store(false)
	}
	_ = d.saveRecord(false) // logged
}

func (d *Daemon) saveRecord(final bool) error {
	s := d.site
	if s.state == nil || s.away != nil || d.recordIsAnothers.Load() {
		return nil
	}
	d.saveLock.Lock()
	defer d.saveLock.Unlock()
	record := d.newRecord(final)
	same := func(a, b RecordedVolume) bool {
		return a.ID == b.ID && a.Path == b.Path && a.Identity == b.Identity && a.DirtySince.Equal(b.DirtySince) &&
			a.Whole == b.Whole && a.WholeAsOf.Equal(b.WholeAsOf) && slices.Equal(a.Group, b.Group)
	}
	if old := d.savedRecord; old != nil && !final && slices.EqualFunc(old.Volumes, record.Volumes, same) {
		if stored, _ := s.stateDir.Read(); stored != nil && stored.Saved.Equal(old.Saved) && !stored.Outdated {
			return nil
		}
	}
	err := d.noteState(s.stateDir.Write(record))
	if err == nil {
		d.savedRecord = record
	}
	// One that was saved in this run says that the cache is open, and so claims nothing.
	misleads := err != nil && s.stateDir.Outdate() != nil && d.savedRecord == nil && d.serving
	if d.recordMisleads.Swap(misleads) != misleads {
		for _, v := range d.list() {
			v.configure()
		}
	}
	return err
}

func (d *Daemon) newRecord(final bool) *Record {
	s := d.site
	record := &Record{
		ID: s.header.ID, Path: s.ssd.Place(), Identity: s.ssd.Identity(), DeviceBytes: s.ssd.Size(), Key: s.key, StateDir: s.stateDir.Path(),
		Mark: d.cache.Mark(), Open: d.serving && !final, Saved: time.Now(),
	}
	if record.Path == s.ssd.Path() {
		record.Path = s.path
	}
	for _, v := range d.list() {
		info, stats := v.Info(), v.Stats()
		doubted := v.inDoubt() || stats.Unflushed || stats.FlushFailed
		record.Volumes = append(record.Volumes, RecordedVolume{info.ID, info.Name, info.Path, info.Identity, stats.DirtySince, stats.DirtyBytes, doubted, stats.Whole, stats.AsOf, stats.Group})
		v.recordedDirty.Store(!stats.DirtySince.IsZero())
	}
	if final && !slices.ContainsFunc(record.Volumes, func(v RecordedVolume) bool { return v.Doubted || v.DirtyBytes > 0 }) {
		record.Drained = new(d.cache.Outline())
	}
	return record
}

func volumeKey(cacheID string, volumeID int) string { return fmt.Sprint(cacheID, "/", volumeID) }

func (d *Daemon) saveCounters(final bool) {
	if d.site.state == nil {
		return
	}
	d.saveLock.Lock()
	defer d.saveLock.Unlock()
	values, totals, changed := map[string][]byte{}, map[string]metrics.Totals{}, final
	add := func(key string, now, origin metrics.Totals) {
		values["counters/"+key], _ = json.Marshal(metrics.Ledger{Totals: now, Origin: origin, Final: final}) // plain data
		totals[key], changed = now, changed || !now.SameWork(d.savedTotals[key])
	}
	add(d.site.header.ID, d.totals(), d.ledger.Origin)
	for _, v := range d.list() {
		add(v.key, v.totals(), v.ledger.Origin)
		if l := v.disk(); l != nil {
			if learned, err := l.power.MarshalPolicy(); err == nil {
				values["policy/"+v.key] = learned
			}
		}
	}
	if changed && d.noteState(d.site.state.PutAll(values)) == nil {
		d.savedTotals = totals
	}
}

func (d *Daemon) totals() metrics.Totals {
	stats := d.cache.Stats()
	stats.StoreErrors += d.stateErrors.Load()
	return d.ledger.Plus(metrics.OfCache(stats))
}

func (d *Daemon) loadLedger(key string) metrics.Ledger {
	return load[metrics.Ledger](d.site.state, "counters/"+key).Resume()
}

// load gives the zero value for what is absent or damaged: all of it can be done without.
func load[T any](dir stateValues, name string) (value T) {
	if dir != nil {
		if stored, err := dir.Get(name); err == nil && json.Unmarshal(stored, &value) == nil {
			return value
		}
	}
	return *new(T)
}

func (d *Daemon) put(values map[string][]byte) error {
	if d.site.state == nil {
		return fmt.Errorf("%s is not this cache's state directory", d.site.stateDir.Path())
	}
	return d.noteState(d.site.state.PutAll(values))
}
