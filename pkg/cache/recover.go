package cache

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/handover"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// recovery rebuilds the map in memory. It writes to no device.
type recovery struct {
	ssd     Device
	options Options
	super   *journal.Superblock
	report  Report

	head   *checkpointHead // if the Store has a checkpoint of this cache
	voided map[setmap.VolumeID]voidance

	contents  *journal.Contents
	latest    [][]byte // by slot, the journal's last word on it
	states    map[setmap.VolumeID]journal.VolumeState
	watermark uint64
	handover  identity.HandoverRuling

	c       *Cache
	scratch journal.SlotState
}

var errSeenEnough = errors.New("seen enough")

func load(ssd Device, options Options) (*Cache, Report, error) {
	r := &recovery{ssd: ssd, options: options, voided: map[setmap.VolumeID]voidance{}}
	if err := r.run(); err != nil {
		return nil, Report{}, err
	}
	r.report.Header, r.report.Stopped = headerOf(r.super), r.super.Stopped != nil
	r.report.handedOver = r.handover == identity.Continues
	for _, v := range r.c.Volumes() {
		r.report.Usage = append(r.report.Usage, v.Usage())
		lost := r.report.Salvaged || r.handover == identity.WritesLost || r.c.handover.Has(v.id, handover.Unrecorded)
		takenBack := slices.ContainsFunc(options.ServedElsewhere, func(o OutlinedVolume) bool { return o.ID == v.id })
		if r.states[v.id].FlushFailed || lost && !takenBack { // a user who waits is then the stand-in's
			r.report.lacking = append(r.report.lacking, v)
		}
	}
	return r.c, r.report, nil
}

func (r *recovery) note(format string, args ...any) {
	r.report.Findings = append(r.report.Findings, fmt.Sprintf(format, args...))
}

func (r *recovery) run() (err error) {
	var unsound int
	if r.super, unsound, err = journal.ReadSuperblock(r.ssd); err != nil {
		return err
	}
	if unsound > 0 {
		r.note("one copy of the superblock is damaged; the other serves, and the next start mends it")
	}
	if need := r.super.Geometry.DataStart; r.ssd.Size() < need {
		return fmt.Errorf("%w: the device has shrunk to %v, and the journal alone takes %v", ErrDamaged, units.Size(r.ssd.Size()), units.Size(need))
	}
	r.readHead()
	for _, id := range r.super.Void {
		r.voided[id] = voidance{Sets: true, Watched: r.voided[id].Watched}
	}
	var checkpoint identity.CheckpointRuling
	if r.head != nil && !r.options.Rewound {
		checkpoint = identity.Checkpoint{Found: r.head.Save, Own: r.super.Save, Inherited: r.super.Inherited}.Judge()
	}
	if err := r.readJournal(checkpoint.Vouches); err != nil {
		return err
	}
	r.takeBack()
	r.updateStates()
	warm := checkpoint.Completes && r.contents.Damage == nil
	if warm {
		if err := r.build(true); err != nil {
			r.note("the checkpoint is unusable, so clean data is forgotten: %v", err)
			warm = false
		}
	} else if r.super.Generation+r.super.Inherited.Generation > 0 && r.options.Store != nil {
		r.note("the state directory has no current checkpoint, so clean data is forgotten")
	}
	if !warm {
		if err := r.build(false); err != nil {
			return err
		}
	}
	c := r.c
	c.journal = journal.NewWriter(c.ssd, r.super, r.contents.Last)
	// Slots are about to be reused, so no other checkpoint than the one in hand may ever match again.
	super := &c.journal.Super
	super.Lineage, super.Inherited, c.mustReset = identity.Token(rand.Uint64()), identity.Save{}, !warm
	if warm {
		super.Inherited = r.head.Save
	}
	if err := r.replayHandover(); err != nil {
		return err
	}
	return r.allowForShortDevice()
}

// updateStates adds to the volumes' records what the handover log and the Store know better.
func (r *recovery) updateStates() {
	for _, entry := range r.super.Volumes {
		state := r.states[entry.ID]
		if void, ok := r.voided[entry.ID]; ok {
			state.Watched = void.Watched
		} else if r.handover == identity.Continues {
			state.Stamp = cmp.Or(handover.New(r.options.Handover).Stamp(entry.ID), state.Stamp)
		}
		if _, void := r.voided[entry.ID]; r.super.Opening == 0 && !void && r.contents.Damage == nil {
			state.StruckOut = len(state.Sums) == 0
		}
		// Stored trims hold only if the volume cannot have been written since.
		if _, void := r.voided[entry.ID]; void || r.super.Stopped == nil || r.options.Rewound || r.contents.Damage != nil {
			state.Trims = nil
		}
		r.states[entry.ID] = state
	}
}

func (r *recovery) readHead() {
	if r.options.Store == nil {
		return
	}
	err := r.options.Store.Load(func(key uint64, value []byte) error {
		switch {
		case key >= slotKeys:
			return errSeenEnough
		case key == headKey:
			if head := new(checkpointHead); json.Unmarshal(value, head) == nil && head.Cache == r.super.ID {
				r.head = head
			}
		default:
			if void := new(voidance); json.Unmarshal(value, void) == nil && void.Session == r.super.Session {
				r.voided[setmap.VolumeID(key-voidKeys)] = *void
			}
		}
		return nil
	})
	if err != nil && !errors.Is(err, errSeenEnough) {
		r.note("the state directory cannot be read: %v", err)
		r.head = nil
	}
}

func (r *recovery) readJournal(checkpointVouches bool) (err error) {
	var seen journal.Position
	log := identity.Handover{Life: r.super.Life()}
	if r.options.Handover != nil && !r.options.Rewound {
		session, at := handover.New(r.options.Handover).Writer()
		if log.Session, log.Used = session, at.Commit > 0; log.Judge() == identity.Continues {
			seen = at
		}
	}
	if checkpointVouches && r.head.At.Commit > seen.Commit {
		seen = r.head.At
	}
	if r.contents, err = journal.Read(r.ssd, r.super, seen); err != nil {
		return err
	}
	if log.Idle = r.contents.Last == r.super.First; r.options.Handover != nil {
		r.handover = log.Judge()
	}
	if damage := r.contents.Damage; damage != nil {
		if !r.options.Salvage {
			return damage
		}
		r.report.Salvaged = true
		r.note("%v; the writes that it recorded there are lost, and %d earlier records were too doubtful to use", damage, r.contents.Doubted)
	}
	r.latest, r.states = make([][]byte, r.super.Geometry.Slots), map[setmap.VolumeID]journal.VolumeState{}
	return r.contents.Records(func(record []byte) (err error) {
		switch journal.Kind(record[0]) {
		case journal.KindSlot, journal.KindFree:
			var slot setmap.Slot
			if slot, err = journal.SlotOf(record, r.super.Geometry); err == nil {
				r.latest[slot] = record
			}
		case journal.KindVolume:
			var state journal.VolumeState
			err = state.Decode(record)
			r.states[state.ID] = state
		case journal.KindWatermark:
			r.watermark, err = journal.WatermarkOf(record)
		default:
			err = fmt.Errorf("%w: the journal has a record of the unknown kind %d", ErrDamaged, record[0])
		}
		return err
	})
}

// build makes a map from the journal and, if asked, from the checkpoint's word on the other slots.
func (r *recovery) build(withCheckpoint bool) error {
	r.c = newCache(r.ssd, r.super, r.states, r.options)
	c := r.c
	var order []uint32
	if withCheckpoint {
		err := r.options.Store.Load(func(key uint64, value []byte) error {
			switch {
			case key >= orderKeys:
				for entry := range slices.Chunk(value[:len(value)&^3], 4) {
					order = append(order, binary.LittleEndian.Uint32(entry))
				}
			case key >= slotKeys && (key-slotKeys >= uint64(len(r.latest)) || r.latest[key-slotKeys] == nil):
				return r.restore(value, true)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	for slot, record := range r.latest {
		if record == nil {
			continue
		}
		c.markChanged(setmap.Slot(slot))
		if journal.Kind(record[0]) == journal.KindSlot {
			if err := r.restore(record, false); err != nil {
				return err
			}
		}
	}
	if len(order) > 0 {
		c.sets.Reorder(func(yield func(setmap.Slot, setmap.Class) bool) {
			for _, entry := range order {
				if slot := setmap.Slot(entry & (1<<orderSlotBit - 1)); int(slot) < len(c.slots) {
					yield(slot, setmap.Class(entry>>orderSlotBit)&3)
				}
			}
		})
	}
	return nil
}

func (r *recovery) restore(record []byte, fromCheckpoint bool) error {
	c, state := r.c, &r.scratch
	if err := state.Decode(record, c.geometry); err != nil {
		return err
	}
	slot, v := state.Slot, c.volume(state.Key.Volume)
	if v == nil || r.voided[v.id].Sets {
		c.markChanged(slot)
		return nil
	}
	if fromCheckpoint && state.Dirty.Any(c.wholeSet()) {
		return fmt.Errorf("%w: slot %d is dirty, and the journal does not list it", ErrDamaged, slot)
	}
	if err := r.bind(v, slot, state.Key, state.Class); err != nil {
		return err
	}
	s := c.lock(state.Key)
	defer s.mu.Unlock()
	for blocks := range state.Valid.Runs() {
		c.sets.MarkValid(slot, blocks)
	}
	partial := state.Partial
	for blocks := range state.Dirty.Runs() {
		c.sets.MarkDirty(slot, blocks)
		for block := blocks.First; block < blocks.End && len(partial) > 0; block++ {
			if !state.Valid.Has(block) {
				c.addSectors(s, slot, block, sectorMask(partial[0]))
				partial = partial[1:]
			}
		}
	}
	// A commit that is lost may have opened the set.
	state.Open = state.Open || r.contents.Damage != nil
	if state.Open && c.anyClean(slot, c.wholeSet()) {
		forgotten := slices.Clone(state.Valid)
		subtract(forgotten, state.Dirty)
		v.refetch = append(v.refetch, forgottenBlocks{state.Key.Set, forgotten})
		c.forgetClean(slot, c.wholeSet())
	}
	if state.Open {
		c.markChanged(slot)
	}
	return nil
}

// bind maps a set to a slot, unless that contradicts what is known.
func (r *recovery) bind(v *Volume, slot setmap.Slot, key setmap.Key, class setmap.Class) error {
	_, taken := r.c.sets.Owner(slot)
	if _, mapped := r.c.sets.Lookup(key); mapped || taken || v.setOffset(key.Set) >= v.size {
		return fmt.Errorf("%w: slot %d cannot hold set %d of volume %q", ErrDamaged, slot, key.Set, v.Info().Name)
	}
	r.c.sets.Restore(slot, key, class)
	return nil
}

// replayHandover applies the writes that a killed predecessor acknowledged after its last commit.
func (r *recovery) replayHandover() (err error) {
	c := r.c
	for _, v := range c.Volumes() {
		if c.handover.Has(v.id, handover.Unrecorded) {
			r.note("writes to %q were lost when the cache device failed", v.Info().Name)
		}
	}
	if r.contents.Damage != nil || r.handover != identity.Continues {
		return nil
	}
	c.handover.After(r.watermark, func(w handover.Write) {
		if err == nil {
			err = r.replay(w)
		}
	})
	return err
}

func (r *recovery) replay(w handover.Write) error {
	c, v, key := r.c, r.c.volume(w.Volume), setmap.Key{Volume: w.Volume, Set: w.Set}
	if v == nil || int(w.Slot) >= len(c.slots) || w.Start >= w.End || int64(w.End) > v.setSize || (w.Start|w.End)%sectorSize != 0 {
		return fmt.Errorf("%w: the handover log has an impossible entry", ErrDamaged)
	}
	if slot, mapped := c.sets.Lookup(key); !mapped || slot != w.Slot {
		if err := r.bind(v, w.Slot, key, setmap.Normal); err != nil {
			return err
		}
	}
	s := c.lock(key)
	defer s.mu.Unlock()
	c.markWritten(s, w.Slot, extent{int64(w.Start), int64(w.End)})
	return nil
}
