package persist

// A cache of format 1 is of format 2 once BeginSession has written its snapshot, but has no room for checksums
// yet. Migrate makes that room in three more snapshots, and a cut leaves the cache as one of them has it:
//
//  1. The clean sets that must make way are dropped.
//  2. The sets in the slots that are given up have been copied to free ones.
//  3. The checksums, all unknown, and the journal's second copy lie where those slots were.

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/internal/engine/sums"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// ErrPutOff is a migration that has to wait for a later start. The cache works meanwhile, without checksums.
var ErrPutOff = errors.New("the cache has no room for checksums yet")

type migration struct {
	k       *Keeper
	to      journal.Geometry
	first   setmap.Slot // of those that stay
	records [][]byte    // by slot
	moves   map[setmap.Slot]setmap.Slot
}

// NeedsMigration reports a cache that lacks checksums, and is sound enough to get them.
func (k *Keeper) NeedsMigration() bool { return !k.Table.Sums.Kept() && !k.Table.SSD.Degraded() }

// Migrate follows BeginSession, before any request. The keeper is spent afterwards, also after ErrPutOff: recover again.
func (k *Keeper) Migrate() error {
	k.Lock()
	defer k.Unlock()
	to, skipped, ok := k.Geometry.Migrated()
	if !ok {
		return fmt.Errorf("%w: it is too small", ErrPutOff)
	}
	m := &migration{k: k, to: to, first: setmap.Slot(skipped), moves: map[setmap.Slot]setmap.Slot{}}
	for slot := range setmap.Slot(k.Geometry.Slots) {
		m.records = append(m.records, k.Table.Record(slot))
	}
	if err := m.plan(); err != nil {
		return err
	}
	// These snapshots list every set, as no checkpoint fits the slots' new numbers.
	super := &k.writer.Super
	super.Save, super.Inherited = identity.Save{Lineage: identity.Token(rand.Uint64())}, identity.Save{}
	if err := m.snapshot(m.records); err != nil {
		return err
	}
	if err := m.move(); err != nil {
		return fmt.Errorf("%w: a set could not be moved: %w", ErrPutOff, err)
	}
	if err := m.snapshot(m.records); err != nil {
		return err
	}
	staying := m.records[m.first:][:to.Slots]
	if err := m.layOut(staying); err != nil {
		return fmt.Errorf("%w: %w", ErrPutOff, err)
	}
	super.Geometry, super.Unsummed = to, true
	return m.snapshot(staying)
}

func (m *migration) stays(slot setmap.Slot) bool {
	return slot >= m.first && int(slot-m.first) < m.to.Slots
}

// precious reports a set of which the cache may have the only copy.
func (m *migration) precious(slot setmap.Slot) bool {
	return m.k.Table.Map.HasDirty(slot) || m.k.Table.Map.Class(slot) == setmap.Pinned
}

// plan finds a slot for each set that must leave its own: a free one, or for a valued set the coldest. The others are dropped.
func (m *migration) plan() error {
	sets := m.k.Table.Map
	var free, cold, valued, others []setmap.Slot
	for i, record := range m.records {
		switch slot := setmap.Slot(i); {
		case m.stays(slot) && record == nil:
			free = append(free, slot)
		case m.stays(slot) || record == nil:
		case m.precious(slot):
			valued = slices.Insert(valued, 0, slot)
		case sets.Class(slot) == setmap.Kept:
			valued = append(valued, slot)
		default:
			others = append(others, slot)
		}
	}
	for class := setmap.Cold; class < setmap.Pinned; class++ {
		cold = append(cold, slices.DeleteFunc(sets.Order(class), func(slot setmap.Slot) bool { return !m.stays(slot) || m.precious(slot) })...)
	}
	targets := slices.Concat(free, cold)
	for i, slot := range slices.Concat(valued, others) {
		switch {
		case i < len(free) || i < min(len(valued), len(targets)):
			m.moves[slot], m.records[targets[i]] = targets[i], nil
		case m.precious(slot):
			return fmt.Errorf("%w: it is full of dirty data", ErrPutOff)
		default:
			m.records[slot] = nil
		}
	}
	return nil
}

func (m *migration) move() error {
	g, dev := m.k.Geometry, m.k.Table.SSD.Device
	buf := journal.Buffer(int(g.SetSize))
	for from, to := range m.moves {
		_, err := dev.ReadAt(buf, g.SlotOffset(from))
		if err == nil {
			_, err = dev.WriteAt(buf, g.SlotOffset(to))
		}
		if err == nil {
			m.records[to] = m.records[from]
		} else if m.precious(from) {
			return err
		}
		m.records[from] = nil
	}
	return nil
}

// layOut writes the checksums, and clears the rest of the slots that are given up, which no erasing would reach.
func (m *migration) layOut(records [][]byte) error {
	dev, old := m.k.Table.SSD.Device, m.k.Geometry
	for _, gap := range [...][2]int64{{m.to.SumsStart, m.to.DataStart}, {m.to.DataEnd(), old.DataEnd()}} {
		for at := gap[0]; at < gap[1]; at += slots.ChunkSize {
			if _, err := dev.WriteAt(slots.Zeroes[:min(slots.ChunkSize, gap[1]-at)], at); err != nil {
				return err
			}
		}
	}
	var state journal.SlotState
	perSlot, at := 4*old.BlocksPerSet(), m.to.SumsStart
	buf := journal.Buffer(slots.ChunkSize)
	for some := range slices.Chunk(records, len(buf)/perSlot) {
		clear(buf)
		for i, record := range some {
			if record == nil {
				continue
			} else if err := state.Decode(record, old); err != nil {
				return err
			}
			for block := range old.BlocksPerSet() {
				if state.Valid.Has(block) || state.Dirty.Has(block) {
					address := sums.AddressOf(state.Key.Volume, int64(state.Key.Set)*old.SetSize+int64(block)*slots.BlockSize)
					binary.LittleEndian.PutUint32(buf[i*perSlot+4*block:], uint32(address.Unknown()))
				}
			}
		}
		if _, err := dev.WriteAt(buf[:slots.Extent{End: int64(len(some) * perSlot)}.Rounded().End], at); err != nil {
			return err
		}
		at += int64(len(buf))
	}
	return nil
}

// snapshot makes the records, each under its index as its slot's number, all that the journal has.
func (m *migration) snapshot(records [][]byte) error {
	k := m.k
	var batch journal.Batch
	var state journal.SlotState
	batch.Add(journal.AppendWatermark(nil, 0))
	for _, v := range k.Volumes() {
		batch.Add(v.state().Append(nil))
	}
	for slot, record := range records {
		if record == nil {
			continue
		} else if err := state.Decode(record, k.Geometry); err != nil {
			return err
		}
		state.Slot = setmap.Slot(slot)
		k.record = state.Append(k.record[:0], k.Geometry.BlocksPerSet())
		batch.Add(k.record)
	}
	return k.writer.Restart(&batch, false)
}

// Unsummed reports whether clean blocks from before the migration may still lack their checksums.
func (k *Keeper) Unsummed() bool { return k.Superblock().Unsummed }

// AllSummed notes that they have been read.
func (k *Keeper) AllSummed() error {
	k.Lock()
	defer k.Unlock()
	k.writer.Super.Unsummed = false
	return k.commit(snapshot)
}
