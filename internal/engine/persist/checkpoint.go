package persist

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// The Store's keys. They load in this order.
const (
	headKey      = 0
	overruleKeys = 1 << 16 // plus a volume's id; the value is an overruling
	slotKeys     = 1 << 32 // plus a slot; the value is its record
	orderKeys    = 2 << 32 // plus a piece's number; the value lists slots, oldest first, with their classes
	orderPerKey  = 1 << 14
	orderSlotBit = 28
)

const (
	checkpointInterval = time.Minute
	orderInterval      = time.Hour
	slotsPerSave       = 1 << 14
)

// Store is described by its public name, cache.Store.
type Store interface {
	// Load visits every entry. If the store is damaged it returns an error, never a wrong entry.
	Load(visit func(key uint64, value []byte) error) error
	// Save applies the changes atomically and durably. A nil value deletes; reset empties the store first.
	Save(reset bool, changes map[uint64][]byte) error
}

// checkpointHead ties a checkpoint to the journal.
type checkpointHead struct {
	Cache string `json:"cache"`
	identity.Save
	At journal.Position `json:"at"`
}

// Checkpointer moves committed states from the journal's care into the Store's. It is never on the
// way of a request: until it succeeds, the journal goes on restating them.
type Checkpointer struct {
	// OrderMoved says that there have been requests since the eviction order was saved.
	OrderMoved atomic.Bool
	Errors     atomic.Int64

	k          *Keeper
	store      Store  // or nil
	generation uint64 // of this session's last durable save; guarded by the keeper's lock

	lock       await.Lock // guards what follows
	attempts   uint64
	mustReset  bool
	lastFailed bool
	overruled  map[setmap.VolumeID]overruling // as saved
}

// Run saves now and then, until ctx ends.
func (c *Checkpointer) Run(ctx context.Context) {
	for orderSaved := time.Now(); await.Pause(ctx, checkpointInterval) == nil; {
		withOrder := time.Since(orderSaved) >= orderInterval && c.OrderMoved.Swap(false)
		if withOrder {
			orderSaved = time.Now()
		}
		c.save(withOrder)
	}
}

func (c *Checkpointer) save(withOrder bool) {
	if c.store == nil {
		return
	}
	c.lock.Lock()
	defer c.lock.Unlock()
	var err error
	for from := setmap.Slot(0); err == nil && int(from) < c.k.Geometry.Slots && c.k.Table.HasUnsaved(); {
		from, err = c.saveSlots(from)
	}
	if err == nil && withOrder && !c.mustReset {
		err = c.saveOrder()
	}
	if err != nil && !errors.Is(err, ErrJournal) {
		c.Errors.Add(1)
		if !c.lastFailed {
			c.k.log.Warn("the checkpoint could not be saved; no data is at risk, but the next start may be colder", "error", err)
		}
	}
	c.lastFailed = err != nil
}

// saveSlots saves one batch of the slots that have changed, from a slot on, and returns where to go on.
func (c *Checkpointer) saveSlots(from setmap.Slot) (setmap.Slot, error) {
	k := c.k
	k.Lock()
	if k.Table.SSD.JournalFailed() {
		k.Unlock()
		return from, ErrJournal
	}
	records, next := k.Table.BeginSaving(from, slotsPerSave)
	c.attempts++
	head := checkpointHead{k.ID, identity.Save{Lineage: k.writer.Super.Lineage, Generation: c.attempts}, k.writer.Position()}
	k.Unlock()
	if len(records) == 0 {
		return next, nil
	}

	changes := map[uint64][]byte{}
	for slot, record := range records {
		changes[slotKeys+uint64(slot)] = record
	}
	changes[headKey], _ = json.Marshal(head) // plain data: it cannot fail
	err := c.store.Save(c.mustReset, changes)

	k.Lock()
	defer k.Unlock()
	if c.mustReset = err != nil; err == nil {
		c.generation = head.Generation
	}
	k.Table.EndSaving(records, err == nil)
	return next, err
}

// saveOrder saves the eviction order, which is only a hint.
func (c *Checkpointer) saveOrder() error {
	var list []byte
	for class := setmap.Cold; class <= setmap.Pinned; class++ {
		for _, slot := range c.k.Table.Map.Order(class) {
			list = binary.LittleEndian.AppendUint32(list, uint32(class)<<orderSlotBit|uint32(slot))
		}
	}
	changes := map[uint64][]byte{}
	for piece := range c.k.Geometry.Slots/orderPerKey + 1 {
		length := min(len(list), 4*orderPerKey)
		if changes[orderKeys+uint64(piece)] = nil; length > 0 {
			changes[orderKeys+uint64(piece)], list = list[:length], list[length:]
		}
	}
	return c.store.Save(false, changes)
}

// overruling replaces what the journal of one session has on a volume, once that journal can't be written.
type overruling struct {
	Session identity.Token `json:"session"`
	// Sets says that the volume's sets are void too.
	Sets bool `json:"sets"`
	// Watched is what the disk looks like now.
	Watched journal.Watched `json:"watched"`
}

func (c *Checkpointer) overrule(v *Volume, sets bool) error {
	if c.store == nil {
		return errors.New("there is no state directory in which to note that")
	}
	c.lock.Lock()
	defer c.lock.Unlock()
	session, count, overruled := c.k.Superblock().Session, v.changes.Count(), map[setmap.VolumeID]overruling{}
	maps.Copy(overruled, c.overruled)
	overruled[v.Sets.ID] = overruling{session, sets || overruled[v.Sets.ID].Sets, v.Disk.Watch.Record()}
	changes := map[uint64][]byte{}
	for id, o := range overruled {
		changes[overruleKeys+uint64(id)], _ = json.Marshal(o) // plain data: it cannot fail
	}
	err := c.store.Save(false, changes)
	if err != nil {
		err = c.store.Save(true, changes)
	}
	if v.changes.CatchUp(count); err == nil {
		c.overruled = overruled
	}
	return err
}
