package slots

import (
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/handover"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/medium"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// The cache device is given up on when requests fail in this many of its slots within the window.
// Counting slots keeps one bad spot, however often it is read, from ending the caching.
const (
	failingSlots  = 4
	failureWindow = time.Hour
)

// Errors of the cache device.
var (
	ErrCacheFailed = errors.New("the cache device has failed")
	ErrUnreadable  = errors.New("dirty data cannot be read from the cache device")
	ErrUntrusted   = errors.New("the block was not yet durable when a flush of the cache device failed")

	errCutOff = errors.New("the cache device no longer holds those bytes")
)

// Health says what the cache device is still good for. It never improves.
type Health int32

const (
	// Working caches.
	Working Health = iota
	// Failing has every volume drain, and pass requests through.
	Failing
	// NoJournal is Failing, and no change to the table can be made durable any more.
	NoJournal
)

// Presence says whether the cache device still has the bytes that it was given. It never improves.
type Presence int32

const (
	// Intact has them all.
	Intact Presence = iota
	// Holed was deleted, replaced or cut short. A file that grows again has holes.
	Holed
	// Overwritten by another program has none of them.
	Overwritten
)

// SSD is the cache device, and what is known of its failures.
type SSD struct {
	// Device counts its traffic, and Raw is as it was given.
	Device, Raw medium.Device
	Traffic     medium.Traffic
	Errors      atomic.Int64
	// OnFailing hears of each call to Worsen once the cache is open. It must not block.
	OnFailing func()

	geometry         journal.Geometry
	sectorSize       int64
	log              *slog.Logger
	health, presence atomic.Int32

	mu        sync.Mutex
	failedAt  map[setmap.Slot]time.Time
	untrusted map[setmap.Key]setmap.Bitmap
}

// NewSSD takes a device that is Working and Intact.
func NewSSD(dev medium.Device, geometry journal.Geometry, log *slog.Logger) *SSD {
	d := &SSD{
		Raw: dev, geometry: geometry, sectorSize: int64(dev.SectorSize()), log: log,
		failedAt: map[setmap.Slot]time.Time{}, untrusted: map[setmap.Key]setmap.Bitmap{},
	}
	d.Device = d.Traffic.Of(dev)
	return d
}

// Degraded is true from Failing on.
func (d *SSD) Degraded() bool { return Health(d.health.Load()) >= Failing }

// JournalFailed is true for NoJournal.
func (d *SSD) JournalFailed() bool { return Health(d.health.Load()) == NoJournal }

// Presence is the worst that Doubt has been told.
func (d *SSD) Presence() Presence { return Presence(d.presence.Load()) }

// Doubt makes reads check that their bytes are still there.
func (d *SSD) Doubt(to Presence) { raise(&d.presence, int32(to)) }

// Worsen notes a failure of the device as a whole.
func (d *SSD) Worsen(to Health) {
	was := Health(raise(&d.health, int32(to)))
	if d.OnFailing == nil {
		return
	}
	if was == Working {
		d.log.Error("the cache device is failing: dirty data is being written back, and requests now go straight to the disks. Move to another with 'ssdcached replace-cache'")
	}
	d.OnFailing()
}

func raise(state *atomic.Int32, to int32) (old int32) {
	for old = state.Load(); old < to && !state.CompareAndSwap(old, to); {
		old = state.Load()
	}
	return old
}

// Fits reports whether the SSD can take an extent as it is. Its sectors may be larger than the disk's.
func (d *SSD) Fits(e Extent) bool { return (e.Start|e.End)&(d.sectorSize-1) == 0 }

func (d *SSD) offset(slot setmap.Slot, e Extent) int64 { return d.geometry.SlotOffset(slot) + e.Start }

// tryRead counts no failure against the device.
func (d *SSD) tryRead(slot setmap.Slot, e Extent, p []byte) error {
	if d.cutOff(slot, e) {
		return errCutOff
	}
	if d.Fits(e) {
		_, err := d.Device.ReadAt(p, d.offset(slot, e))
		return err
	}
	chunk, whole := BorrowChunk(), e.Rounded()
	defer chunk.Return()
	err := d.tryRead(slot, whole, chunk[:whole.Length()])
	copy(p, e.Of(chunk[:], whole.Start))
	return err
}

// write reads and rewrites whole blocks for an extent that does not fit, so that needs them to itself.
func (d *SSD) write(slot setmap.Slot, e Extent, p []byte) (err error) {
	whole := e
	if !d.Fits(e) {
		chunk := BorrowChunk()
		defer chunk.Return()
		whole = e.Rounded()
		err = d.tryRead(slot, whole, chunk[:whole.Length()])
		copy(e.Of(chunk[:], whole.Start), p)
		p = chunk[:whole.Length()]
	}
	if err == nil {
		_, err = d.Device.WriteAt(p, d.offset(slot, whole))
	}
	return d.count(slot, e, err)
}

// cutOff reports whether part of a slot is missing from the device.
func (d *SSD) cutOff(slot setmap.Slot, e Extent) bool {
	if d.Presence() == Intact {
		return false
	}
	asked, ok := d.Raw.(interface {
		Written(offset, length int64) bool
	})
	return d.Presence() == Overwritten || d.offset(slot, e)+e.Length() > d.Raw.Size() || ok && !asked.Written(d.offset(slot, e), e.Length())
}

// count passes on the outcome of a request for a slot's data, and gives up on a device that fails too many.
func (d *SSD) count(slot setmap.Slot, e Extent, err error) error {
	if err == nil {
		return nil
	}
	if d.Errors.Add(1); d.Degraded() {
		return err
	}
	d.mu.Lock()
	maps.DeleteFunc(d.failedAt, func(_ setmap.Slot, at time.Time) bool { return time.Since(at) > failureWindow })
	_, known := d.failedAt[slot]
	d.failedAt[slot] = time.Now()
	failing := len(d.failedAt) >= failingSlots
	d.mu.Unlock()
	if !known {
		d.log.Warn("the cache device failed a request", "offset", d.offset(slot, e), "length", e.Length(), "error", err)
	}
	if failing {
		d.Worsen(Failing)
	}
	return err
}

// checkTrust fails for a piece that a failed flush may have taken.
func (t *Table) checkTrust(p Piece) error {
	d := t.SSD
	if !d.JournalFailed() {
		return nil
	}
	defer t.lock(p.Key).Unlock() // waits for DistrustAfter
	d.mu.Lock()
	defer d.mu.Unlock()
	if lost := d.untrusted[p.Key]; lost != nil && lost.Any(p.blocks()) {
		return ErrUntrusted
	}
	return nil
}

// DistrustAfter follows a failed commit. A device that fails a flush may have dropped what it had not
// made durable, and a slot would then show its previous owner's bytes. So the writes after an entry of
// the handover log count as lost. Writes that end later distrust themselves, and none ends during meanwhile.
func (t *Table) DistrustAfter(entry uint64, meanwhile func()) {
	for i := range t.stripes {
		t.stripes[i].Lock()
	}
	t.Log.After(entry, t.distrust)
	meanwhile()
	for i := range t.stripes {
		t.stripes[i].Unlock()
	}
}

func (t *Table) distrust(w handover.Write) {
	t.Log.Set(w.Volume, handover.FlushFailed, true)
	d, key := t.SSD, setmap.Key{Volume: w.Volume, Set: w.Set}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.untrusted[key] == nil {
		d.untrusted[key] = setmap.NewBitmap(d.geometry.BlocksPerSet())
	}
	d.untrusted[key].Add(Extent{int64(w.Start), int64(w.End)}.blocks())
}
