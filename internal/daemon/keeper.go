package daemon

import (
	"encoding/json"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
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
	d      *Daemon
	ledger metrics.Ledger // of the cache device, as at the start

	dirtied     await.Signal // a clean volume has taken a write
	stateErrors atomic.Int64
	failing     atomic.Bool

	// recordIsAnothers says that the record is of another copy of this cache. It stays at least until a disk is accepted.
	recordIsAnothers atomic.Bool
	// recordMisleads says that the record calls the cache stopped and can't be changed, so no write may be held.
	recordMisleads atomic.Bool

	succession atomic.Pointer[Succession] // for the record

	// savedWear is the fill budget's use as of the last attempt to save the counters.
	savedWear atomic.Pointer[cache.Wear]

	saveLock    await.Lock // guards what follows
	savedRecord *Record
	savedTotals map[string]metrics.Totals
}

func (k *keeper) run() {
	d := k.d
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
		case <-k.dirtied:
			wasClean = false
		case <-time.After(wait):
		}
		if time.Since(countersSaved) >= counterInterval || k.wearHasMoved() {
			countersSaved = time.Now()
			k.saveAll(false)
		} else {
			_ = k.saveRecord(false) // logged
		}
		_ = await.Pause(d.life, time.Second)
	}
}

// standingChanged holds up a write-back until the record no longer calls its disks whole.
func (k *keeper) standingChanged(mixed bool) {
	d := k.d
	saved := make(chan struct{})
	d.hiding.Go(func() {
		defer close(saved)
		_ = k.saveRecord(false) // logged
	})
	select {
	case <-saved:
	case <-time.After(recordPatience):
		if mixed {
			d.hiding.Go(func() { _ = d.site.stateDir.Outdate() }) // a rename may get through where a flush does not
		}
	}
}

func (k *keeper) saveAll(final bool) {
	_ = k.saveRecord(final) // logged
	k.saveCounters(final)
}

// noteState counts the outcome of a write to the state directory, and logs the first failure of a run of them.
func (k *keeper) noteState(err error) error {
	if err != nil {
		k.stateErrors.Add(1)
	}
	if !k.failing.Swap(err != nil) && err != nil {
		k.d.log.Warn("the state directory cannot be written. No data is at risk, but the next start may be cold and need --cache", "error", err)
	}
	return err
}

// takeRecord follows the acceptance of a disk. A copy of the cache with a disk of its own leaves
// the record to its original.
func (k *keeper) takeRecord(disk device.Facts) {
	s := k.d.site
	if !s.originalIsPresent() || slices.ContainsFunc(s.record.Volumes, func(v RecordedVolume) bool { return v.Identity == disk.Name }) {
		k.recordIsAnothers.Store(false)
	}
	_ = k.saveRecord(false) // logged
}

func (k *keeper) saveRecord(final bool) error {
	d := k.d
	s := d.site
	if s.state == nil || s.away != nil || k.recordIsAnothers.Load() {
		return nil
	}
	k.saveLock.Lock()
	defer k.saveLock.Unlock()
	record := k.newRecord(final)
	same := func(a, b RecordedVolume) bool {
		return a.ID == b.ID && a.Path == b.Path && a.Identity == b.Identity && a.DirtySince.Equal(b.DirtySince) &&
			a.Whole == b.Whole && a.WholeAsOf.Equal(b.WholeAsOf) && slices.Equal(a.Group, b.Group)
	}
	if old := k.savedRecord; old != nil && !final && old.Succession == record.Succession && slices.EqualFunc(old.Volumes, record.Volumes, same) {
		if stored, _ := s.stateDir.Read(); stored != nil && stored.Saved.Equal(old.Saved) && !stored.Outdated {
			return nil
		}
	}
	err := k.noteState(s.stateDir.Write(record))
	if err == nil {
		k.savedRecord = record
	}
	// One that was saved in this run says that the cache is open, and so claims nothing.
	misleads := err != nil && s.stateDir.Outdate() != nil && k.savedRecord == nil && d.serving
	if k.recordMisleads.Swap(misleads) != misleads {
		for _, v := range d.list() {
			v.configure()
		}
	}
	return err
}

func (k *keeper) newRecord(final bool) *Record {
	d := k.d
	s := d.site
	record := &Record{
		ID: s.header.ID, Path: s.ssd.Place(), Identity: s.ssd.Identity(), DeviceBytes: s.ssd.Size(), Key: s.key, StateDir: s.stateDir.Path(),
		Mark: d.cache.Mark(), Open: d.serving && !final, Saved: time.Now(), Heir: s.header.Heir, Succession: k.succession.Load(),
	}
	if record.Path == s.ssd.Path() {
		record.Path = s.path
	}
	for _, v := range d.list() {
		info, stats := v.engine.Info(), v.engine.Stats()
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

func (k *keeper) saveCounters(final bool) {
	d := k.d
	if d.site.state == nil {
		return
	}
	k.saveLock.Lock()
	defer k.saveLock.Unlock()
	values, totals, changed := map[string][]byte{}, map[string]metrics.Totals{}, final
	add := func(key string, now, origin metrics.Totals) {
		values["counters/"+key], _ = json.Marshal(metrics.Ledger{Totals: now, Origin: origin, Final: final}) // plain data
		totals[key], changed = now, changed || !now.SameWork(k.savedTotals[key])
	}
	add(d.site.header.ID, k.totals(), k.ledger.Origin)
	wear, _ := d.cache.Wear()
	if k.savedWear.Store(&wear); d.site.away == nil { // a stand-in fills nothing
		values["wear/"+d.site.header.ID], _ = json.Marshal(wear) // plain data
	}
	for _, v := range d.list() {
		add(v.key, v.totals(), v.past.ledger.Origin)
		if l := v.disk(); l != nil {
			if learned, err := l.power.MarshalPolicy(); err == nil {
				values["policy/"+v.key] = learned
			}
		}
	}
	if changed && k.noteState(d.site.state.PutAll(values)) == nil {
		k.savedTotals = totals
	}
}

func (k *keeper) resumeWear() {
	d := k.d
	d.cache.ResumeWear(load[cache.Wear](d.site.state, "wear/"+d.site.header.ID))
	wear, _ := d.cache.Wear()
	k.savedWear.Store(&wear)
}

// wearHasMoved has the counters saved early, so that a daemon which keeps crashing can't fill the SSD over and over.
func (k *keeper) wearHasMoved() bool {
	saved := k.savedWear.Load()
	wear, _ := k.d.cache.Wear()
	filled := saved.FirstFill - wear.FirstFill + wear.Spent
	if wear.Spent >= saved.Spent { // or a new day has begun
		filled -= saved.Spent
	}
	return k.d.site.state != nil && filled > k.d.site.header.Capacity/32
}

func (k *keeper) totals() metrics.Totals {
	stats := k.d.cache.Stats()
	stats.StoreErrors += k.stateErrors.Load()
	return k.ledger.Plus(metrics.OfCache(stats))
}

func (k *keeper) loadLedger(key string) metrics.Ledger {
	return load[metrics.Ledger](k.d.site.state, "counters/"+key).Resume()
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

func (k *keeper) put(values map[string][]byte) error {
	d := k.d
	if d.site.state == nil {
		return fmt.Errorf("%s is not this cache's state directory", d.site.stateDir.Path())
	}
	return k.noteState(d.site.state.PutAll(values))
}
