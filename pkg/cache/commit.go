package cache

import (
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// committer is the state of the journal's writer.
type committer struct {
	pendingSlots atomic.Uint32 // the head of a list through slotControl.nextPending, plus one
	commitsBegun atomic.Uint64
	commits      atomic.Int64 // that wrote to the journal

	commitLock   turn // guards what follows
	commitsEnded uint64
	journal      *journal.Writer
	batch        journal.Batch
	record       []byte
	partialMasks []byte
	captured     []setmap.Slot
	covering     []coverage
}

// coverage is what a commit under way will make durable for one volume.
type coverage struct {
	v               *Volume
	absorbed, state uint64
}

type commitKind uint8

const (
	changesOnly commitKind = iota
	snapshot               // also writes the superblock
	finalSnapshot
)

// markChanged queues a slot for the next commit and the next checkpoint.
func (c *Cache) markChanged(slot setmap.Slot) {
	control := &c.slots[slot]
	old := control.set(pending | unsaved)
	if old&unsaved == 0 {
		c.unsavedSlots.Add(1)
	}
	for old&pending == 0 {
		control.nextPending = c.pendingSlots.Load()
		if c.pendingSlots.CompareAndSwap(control.nextPending, uint32(slot)+1) {
			return
		}
	}
}

// commit makes durable every write to the SSD, and every change to the map, that came before the
// call. Callers that arrive during one commit share the next.
func (c *Cache) commit() error {
	needed := c.commitsBegun.Load() + 1
	c.commitLock.take()
	defer c.commitLock.give()
	if c.commitsEnded >= needed {
		return nil
	}
	return c.commitLocked(changesOnly)
}

// commitIfBrief commits, unless that means waiting for another commit, many records or a snapshot.
func (c *Cache) commitIfBrief() {
	const fewSlots = 16
	if c.degraded.Load() || !c.commitLock.tryTake() {
		return
	}
	defer c.commitLock.give()
	slots := 0
	for next := c.pendingSlots.Load(); next != 0 && slots <= fewSlots; next = c.slots[next-1].nextPending {
		slots++
	}
	// At worst each slot takes a block, and the other records one more.
	if slots <= fewSlots && c.journal.HasRoom(slots+1) {
		_ = c.commitLocked(changesOnly) // a failure degrades the cache, and is logged there
	}
}

func (c *Cache) hasUncommitted() bool {
	for _, v := range c.Volumes() {
		if v.absorbed.behind() || v.stateVersion.behind() {
			return true
		}
	}
	return c.pendingSlots.Load() != 0
}

func (c *Cache) commitLocked(kind commitKind) error {
	if c.journalFailed() {
		return errJournal
	}
	number := c.commitsBegun.Add(1)

	// The counters are read before the map, so that what they count is all in the records.
	dataWaits, endedPartials := false, c.partials.ended.Swap(0)
	c.covering = c.covering[:0]
	for _, v := range c.Volumes() {
		v.noteDirtyAge()
		c.covering = append(c.covering, coverage{v, v.absorbed.written.Load(), v.stateVersion.written.Load()})
		dataWaits = dataWaits || v.absorbed.behind()
	}
	watermark := c.handover.Last()
	c.captureChanges()
	if !c.batch.Empty() {
		c.batch.Add(journal.AppendWatermark(c.record[:0], watermark))
		if !c.journal.Fits(&c.batch) {
			kind = max(kind, snapshot)
		}
	}

	// Only our last commit shows that a cache file was overwritten, and a new one would take its place.
	if (!c.batch.Empty() || kind != changesOnly) && c.noteOverwritten() {
		return c.failJournal(errOverwritten, watermark)
	}
	// A snapshot overwrites the other half. A killed predecessor's move away from it may not be durable yet.
	if dataWaits || !c.batch.Empty() || kind != changesOnly {
		if err := c.ssd.Flush(); err != nil {
			return c.failJournal(err, c.handover.Watermark())
		}
	}
	var err error
	if kind != changesOnly {
		c.captureSnapshot(watermark, kind)
		if c.journal.Super.Generation = c.generation; c.generation > 0 {
			c.journal.Super.Inherited = identity.Save{}
		}
		err = c.journal.Restart(&c.batch, kind == finalSnapshot)
	} else if !c.batch.Empty() {
		err = c.journal.Append(&c.batch)
	}
	if err != nil {
		return c.failJournal(err, watermark)
	}

	if !c.batch.Empty() {
		c.commits.Add(1)
	}
	c.handover.Covered(watermark, c.journal.Position())
	c.partials.used.Add(-endedPartials)
	for _, slot := range c.captured {
		c.slots[slot].advance(opening, openOnRecord)
	}
	for _, done := range c.covering {
		done.v.absorbed.catchUp(done.absorbed)
		done.v.stateVersion.catchUp(done.state)
	}
	c.commitsEnded = number
	return nil
}

func (c *Cache) captureChanges() {
	c.batch.Reset()
	c.captured = c.captured[:0]
	for next := c.pendingSlots.Swap(0); next != 0; {
		slot := setmap.Slot(next - 1)
		next = c.slots[slot].nextPending
		c.slots[slot].drop(pending)
		c.batch.Add(c.describe(slot, func(control *slotControl) {
			if control.has(open) {
				control.set(opening)
				c.captured = append(c.captured, slot)
			}
		}))
	}
	for _, done := range c.covering {
		if done.v.stateVersion.behind() {
			c.batch.Add(new(done.v.state()).Append(c.record[:0]))
		}
	}
}

// captureSnapshot restates what the checkpoint cannot be trusted for: every dirty set, so that the
// cache device alone can find them, and every slot that has changed since the checkpoint.
func (c *Cache) captureSnapshot(watermark uint64, kind commitKind) {
	c.batch.Reset()
	c.batch.Add(journal.AppendWatermark(c.record[:0], watermark))
	for _, v := range c.Volumes() {
		state := v.state()
		if kind == finalSnapshot {
			state.FitTrims(v.longestTrims())
		}
		c.batch.Add(state.Append(c.record[:0]))
	}
	for slot := range setmap.Slot(len(c.slots)) {
		if c.sets.HasDirty(slot) || c.slots[slot].has(unsaved|saving) {
			c.batch.Add(c.describe(slot, nil))
		}
	}
}

// describe returns a slot's record, valid until the next call. If the slot is in use, it calls also
// under the same lock. The caller holds commitLock.
func (c *Cache) describe(slot setmap.Slot, also func(*slotControl)) []byte {
	s, key := c.lockOwner(slot)
	if s != nil {
		defer s.mu.Unlock()
	}
	control := &c.slots[slot]
	if s == nil || control.has(leaving) {
		c.record = journal.AppendFree(c.record[:0], slot)
		return c.record
	}
	if also != nil {
		also(control)
	}
	c.partialMasks = c.partialMasks[:0]
	if partials := s.partials[slot]; partials != nil {
		for block := range c.geometry.BlocksPerSet() {
			if mask, ok := partials[block]; ok {
				c.partialMasks = append(c.partialMasks, byte(mask))
			}
		}
	}
	state := journal.SlotState{
		Slot: slot, Key: key, Class: c.sets.Class(slot), Open: control.has(open),
		Valid: c.sets.Valid(slot), Dirty: c.sets.Dirty(slot), Partial: c.partialMasks,
	}
	c.record = state.Append(c.record[:0], c.geometry.BlocksPerSet())
	return c.record
}

// beginSession puts what recovery found into a fresh half of the journal, and only then lets go of
// the predecessor's handover log. Whoever still uses a lacking volume must hear of its lost writes.
func (c *Cache) beginSession(found Report) error {
	c.commitLock.take()
	defer c.commitLock.give()
	for _, v := range found.lacking {
		v.failFlushes()
	}
	super := &c.journal.Super
	if !found.handedOver { // or a kill just after the snapshot would look like the loss of the log
		c.handover.Begin(super.Session, c.journal.Position())
	}
	if super.BeginSession(); super.FirstName == "" && len(super.Volumes) > 0 {
		super.FirstName = super.Volumes[0].Name
	}
	if err := c.commitLocked(snapshot); err != nil {
		return err
	}
	c.handover.Begin(c.journal.Super.Session, c.journal.Position())
	c.inSession, c.opened = true, super.Life().Mark
	for _, v := range c.Volumes() {
		c.handover.Set(v.id, handover.Unrecorded, false)
	}
	return nil
}
