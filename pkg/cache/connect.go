package cache

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// The terms in which Connect decides on a disk.
type (
	// Evidence is what is known of a device.
	Evidence = identity.Disk
	// Answer is what a person has said of it.
	Answer = identity.Answer
	// Ruling is the decision.
	Ruling = identity.Ruling
)

// Disk is a device that may be a volume's disk. All but Device may be left out.
type Disk struct {
	Device
	Power Power
	// Known is what the caller can tell without touching the device. Connect adds the size, the
	// stamp, the watched blocks and whether data is dirty.
	Known  Evidence
	Answer Answer
	// Study adds what is costly to find out, such as the content name and whether the volume has a
	// user. It is not called for a disk that can be left asleep.
	Study func(*Evidence) error

	// OnLost hears that the volume has let go of the disk, as it has gone or something else wrote to it.
	// OnSealed hears that the disk is flushed and about to be left alone. Neither may block.
	OnLost   func(cause error)
	OnSealed func()
}

// RefusedError is the ruling on a device that Connect has left alone.
type RefusedError struct{ Ruling }

func (e RefusedError) Error() string {
	return fmt.Sprintf("the disk is refused: %s (%s)", e.Cause.Verdict(), e.Cause)
}

// Connect gives an offline volume its disk, if the evidence or a person's answer allows it. Otherwise
// it fails with a RefusedError. A resting disk is not woken if its change stamp vouches for it.
func (v *Volume) Connect(disk Disk) (Ruling, error) {
	if v.connection.Load() != nil {
		return Ruling{}, errors.New("the volume already has its disk")
	}
	conn := &connection{Device: disk.Device, power: disk.Power, onLost: disk.OnLost, onSealed: disk.OnSealed}
	if conn.power == nil {
		conn.power = alwaysOn{}
	}
	v.failing.Store(false)
	e := disk.Known
	e.Size, e.Stamp, e.Dirty = v.compareSize(disk), v.watch.CompareStamp(conn.stamp()), v.usage().DirtySets > 0
	ruling := e.Judge(disk.Answer)
	if e.Stamp == identity.Matches && v.Resting() && ruling.Action == identity.Serve {
		v.watch.Trust()
	} else {
		var err error
		if ruling, err = v.verify(&diskUse{v, conn}, e, disk); err != nil {
			return ruling, err
		}
	}
	// A drained disk may have been used bare, and a trim would destroy what the watched blocks do not show.
	if !e.Dirty && e.Stamp != identity.Matches {
		v.dropTrims()
	}
	v.stuck.Store(false)
	v.wholeIfClean()
	v.connection.Store(conn)
	v.work.Raise()
	return ruling, nil
}

// Compare looks at a device without connecting it, to choose among several. It reads the watched
// blocks only if the stamp has no sign.
func (v *Volume) Compare(dev Device) (stamp, blocks identity.Sign, err error) {
	stamp = v.watch.CompareStamp((&connection{Device: dev}).stamp())
	if size := v.compareSize(dev); stamp == identity.NoSign && (size == identity.SameSize || size == identity.Larger) {
		blocks, err = v.watch.Compare(stranger{dev})
	}
	return stamp, blocks, err
}

// stranger is a device that is only read, and whose failures are not the volume's.
type stranger struct{ Device }

func (s stranger) Read(p []byte, offset int64) error {
	_, err := s.ReadAt(p, offset)
	return err
}

func (v *Volume) compareSize(disk Device) identity.Size {
	switch size := disk.Size() - disk.Size()%v.sectorSize; {
	case int64(disk.SectorSize()) > v.sectorSize:
		return identity.LargerSectors
	case size < v.size:
		return identity.Smaller
	case size > v.size:
		return identity.Larger
	}
	return identity.SameSize
}

func (v *Volume) verify(disk *diskUse, e Evidence, offered Disk) (ruling Ruling, err error) {
	disk.power.Need(reasonVerify, 0, 0)
	defer disk.power.Release(true)
	if e.Size == identity.Larger || e.Size == identity.SameSize && e.Stamp != identity.Differs {
		if e.Blocks, err = v.watch.Compare(watchedDisk{disk}); err != nil {
			return ruling, err
		}
	}
	// What the first release left after a crash has to open, although nothing vouches for it but the name.
	if e.Name == identity.OwnName && v.watch.Record().StruckOut {
		e.Blocks = identity.Matches
	}
	if offered.Study != nil {
		if err := offered.Study(&e); err != nil {
			return ruling, err
		}
	}
	if ruling = e.Judge(offered.Answer); ruling.Refused() {
		return ruling, RefusedError{ruling}
	}
	if ruling.Action != identity.Serve {
		if err := v.forget(ruling); err != nil {
			return ruling, err
		}
		v.watch.Accept()
		v.doubtWhole()
	} else if e.Size == identity.Larger {
		v.watch.ForgetStamp()
	}
	// A predecessor may have left writes in the disk's volatile cache, and the seal flushes them.
	if err := v.sealNow(disk); err != nil || v.c.journalFailed() {
		return ruling, err
	}
	return ruling, v.c.commit()
}

// forget durably drops what the cache holds of a disk that has changed.
func (v *Volume) forget(ruling Ruling) error {
	c := v.c
	v.dropTrims()
	if v.retired.Load() {
		return nil
	}
	if ruling.Action == identity.ForgetAll {
		if err := v.empty(context.Background()); err != nil {
			return err
		}
	}
	v.eachSlot(func(slot setmap.Slot, set setmap.Set) {
		// A clone lacks the sectors that its original could no longer read.
		rescued := ruling.Cause == identity.NewName && c.sets.Class(slot) == setmap.Pinned && !v.pinned(set)
		if s, key := c.lockOwner(slot); s != nil {
			if key.Volume == v.id && !c.slots[slot].has(leaving) && !rescued {
				v.markOpen(key.Set, slot)
				c.forgetClean(slot, c.wholeSet())
			}
			s.mu.Unlock()
		}
	})
	return c.commit()
}

// Disconnect takes the volume offline, as when its disk has vanished. Hits are still served, writes
// are held while there is room, and requests that need the disk fail.
func (v *Volume) Disconnect() { v.letGo(v.connection.Load()) }

func (v *Volume) letGo(conn *connection) bool {
	if conn == nil || !v.connection.CompareAndSwap(conn, nil) {
		return false
	}
	v.upset()
	v.c.room.fire()
	return true
}

func (v *Volume) lose(conn *connection, cause error) {
	if v.letGo(conn) && conn.onLost != nil {
		conn.onLost(cause)
	}
}
