package cache

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// The Store's keys. They load in this order.
const (
	headKey      = 0
	voidKeys     = 1 << 16 // plus a volume's id; the value is a voidance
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

// checkpointHead ties a checkpoint to the journal.
type checkpointHead struct {
	Cache string `json:"cache"`
	identity.Save
	At journal.Position `json:"at"`
}

// checkpointer moves committed states from the journal's care into the Store's. It is never on the
// way of a request: until it succeeds, the journal goes on restating them.
type checkpointer struct {
	unsavedSlots atomic.Int64
	orderMoved   atomic.Bool
	storeErrors  atomic.Int64
	generation   uint64 // of this session's last durable save; guarded by commitLock

	saveLock   turn // guards what follows
	attempts   uint64
	mustReset  bool
	lastFailed bool
	voided     map[setmap.VolumeID]voidance // as saved
}

func (c *Cache) keepCheckpoint() {
	orderSaved := time.Now()
	for await.Pause(c.life, checkpointInterval) == nil {
		withOrder := time.Since(orderSaved) >= orderInterval && c.orderMoved.Swap(false)
		if withOrder {
			orderSaved = time.Now()
		}
		c.checkpoint(withOrder)
	}
}

func (c *Cache) checkpoint(withOrder bool) {
	if c.store == nil {
		return
	}
	c.saveLock.take()
	defer c.saveLock.give()
	var err error
	for from := setmap.Slot(0); err == nil && int(from) < len(c.slots) && c.unsavedSlots.Load() > 0; {
		from, err = c.saveSlots(from)
	}
	if err == nil && withOrder && !c.mustReset {
		err = c.saveOrder()
	}
	if err != nil && !errors.Is(err, errJournal) {
		c.storeErrors.Add(1)
		if !c.lastFailed {
			c.log.Warn("the checkpoint could not be saved; no data is at risk, but the next start may be colder", "error", err)
		}
	}
	c.lastFailed = err != nil
}

// saveSlots saves one batch of the slots that have changed, from a slot on, and returns where to go on.
func (c *Cache) saveSlots(from setmap.Slot) (setmap.Slot, error) {
	changes := map[uint64][]byte{}
	var slots []setmap.Slot

	c.commitLock.take()
	if c.journalFailed() {
		c.commitLock.give()
		return from, errJournal
	}
	for ; int(from) < len(c.slots) && len(slots) < slotsPerSave; from++ {
		control := &c.slots[from]
		if !control.has(unsaved) {
			continue
		}
		// Only a committed state will do: the data behind a later one may not be durable.
		record := c.describe(from, nil)
		if old := control.flags.Load(); slotFlags(old)&pending == 0 && control.flags.CompareAndSwap(old, old&^uint32(unsaved)|uint32(saving)) {
			c.unsavedSlots.Add(-1)
			slots = append(slots, from)
			if changes[slotKeys+uint64(from)] = nil; journal.Kind(record[0]) == journal.KindSlot {
				changes[slotKeys+uint64(from)] = slices.Clone(record)
			}
		}
	}
	c.attempts++
	head := checkpointHead{c.id, identity.Save{Lineage: c.journal.Super.Lineage, Generation: c.attempts}, c.journal.Position()}
	c.commitLock.give()
	if len(slots) == 0 {
		return from, nil
	}

	changes[headKey], _ = json.Marshal(head) // plain data: it cannot fail
	err := c.store.Save(c.mustReset, changes)

	c.commitLock.take()
	defer c.commitLock.give()
	if c.mustReset = err != nil; c.mustReset {
		c.resaveAll()
	} else {
		c.generation = head.Generation
	}
	for _, slot := range slots {
		c.slots[slot].drop(saving)
	}
	return from, err
}

// resaveAll follows a failed save, after which the Store may have lost anything.
func (c *Cache) resaveAll() {
	for slot := range setmap.Slot(len(c.slots)) {
		if _, mapped := c.sets.Owner(slot); (mapped || c.slots[slot].has(saving)) && c.slots[slot].set(unsaved)&unsaved == 0 {
			c.unsavedSlots.Add(1)
		}
	}
}

// saveOrder saves the eviction order, which is only a hint.
func (c *Cache) saveOrder() error {
	var list []byte
	for class := setmap.Cold; class <= setmap.Pinned; class++ {
		for _, slot := range c.sets.Order(class) {
			list = binary.LittleEndian.AppendUint32(list, uint32(class)<<orderSlotBit|uint32(slot))
		}
	}
	changes := map[uint64][]byte{}
	for piece := range len(c.slots)/orderPerKey + 1 {
		length := min(len(list), 4*orderPerKey)
		if changes[orderKeys+uint64(piece)] = nil; length > 0 {
			changes[orderKeys+uint64(piece)], list = list[:length], list[length:]
		}
	}
	return c.store.Save(false, changes)
}

// voidance says how much of what the journal of one session has on a volume is no longer true.
type voidance struct {
	Session identity.Token `json:"session"`
	// Sets voids the volume's sets too, and not only what its disk looked like.
	Sets bool `json:"sets"`
	// Watched is what the disk looks like now.
	Watched journal.Watched `json:"watched"`
}

// saveVoidance has the Store say what a failed journal cannot.
func (c *Cache) saveVoidance(v *Volume, sets bool) error {
	if c.store == nil {
		return errors.New("there is no state directory in which to note that")
	}
	c.saveLock.take()
	defer c.saveLock.give()
	c.commitLock.take()
	session := c.journal.Super.Session
	c.commitLock.give()
	version, voided := v.stateVersion.written.Load(), map[setmap.VolumeID]voidance{}
	maps.Copy(voided, c.voided)
	voided[v.id] = voidance{session, sets || voided[v.id].Sets, v.watch.Record()}
	changes := map[uint64][]byte{}
	for id, void := range voided {
		changes[voidKeys+uint64(id)], _ = json.Marshal(void) // plain data: it cannot fail
	}
	err := c.store.Save(false, changes)
	if err != nil {
		err = c.store.Save(true, changes)
	}
	if v.stateVersion.catchUp(version); err == nil {
		c.voided = voided
	}
	return err
}
