package cache

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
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
// A larger disk is used up to the volume's size, until Grow.
func (v *Volume) Connect(disk Disk) (Ruling, error) {
	if disk.Device == nil || v.disk.Online() {
		return Ruling{}, errors.New("the disk is nil, or the volume already has one")
	}
	use := v.disk.Try(disk.Device, disk.Power)
	use.OnLost, use.OnSealed = disk.OnLost, disk.OnSealed
	e := disk.Known
	e.Size, e.Stamp, e.Dirty = compareSize(v.sets, disk), v.disk.Watch.CompareStamp(backing.StampOf(disk.Device)), v.sets.IsDirty()
	ruling := e.Judge(disk.Answer)
	if e.Stamp == identity.Matches && v.Resting() && ruling.Action == identity.Serve {
		v.disk.Watch.Trust()
	} else {
		var err error
		if ruling, err = v.verify(use, e, disk); err != nil {
			return ruling, err
		}
	}
	// A drained disk may have been used bare, and a trim would destroy what the watched blocks do not show.
	if !e.Dirty && e.Stamp != identity.Matches {
		v.record.Trims.Drop()
	}
	v.back.Connected()
	v.disk.Connect(use)
	v.fetcher.checkPins.Store(true)
	v.Nudge()
	return ruling, nil
}

// Compare looks at a device without connecting it, to choose among several. It reads the watched
// blocks only if the stamp has no sign.
func (v *Volume) Compare(dev Device) (stamp, blocks identity.Sign, err error) {
	stamp = v.disk.Watch.CompareStamp(backing.StampOf(dev))
	if size := compareSize(v.sets, dev); stamp == identity.NoSign && (size == identity.SameSize || size == identity.Larger) {
		blocks, err = v.disk.Watch.Compare(stranger{dev})
	}
	return stamp, blocks, err
}

// stranger is a device that is only read, and whose failures are not the volume's.
type stranger struct{ Device }

func (s stranger) Read(p []byte, offset int64) error {
	_, err := s.ReadAt(p, offset)
	return err
}

func compareSize(sets *slots.Volume, disk Device) identity.Size {
	switch size := disk.Size() - disk.Size()%sets.SectorSize; {
	case int64(disk.SectorSize()) > sets.SectorSize:
		return identity.LargerSectors
	case size < sets.Size():
		return identity.Smaller
	case size > sets.Size():
		return identity.Larger
	}
	return identity.SameSize
}

func (v *Volume) verify(use *backing.Use, e Evidence, offered Disk) (ruling Ruling, err error) {
	watch := v.disk.Watch
	use.Power.Need(backing.ForVerify, 0, 0)
	defer use.Power.Release(true)
	if e.Size == identity.Larger || e.Size == identity.SameSize && e.Stamp != identity.Differs {
		if e.Blocks, err = watch.Compare(use); err != nil {
			return ruling, err
		}
	}
	// What the first release left after a crash has to open, although nothing vouches for it but the name.
	if e.Name == identity.OwnName && watch.Record().StruckOut {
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
		watch.Accept()
		v.back.DoubtWhole()
	} else if e.Size == identity.Larger {
		watch.ForgetStamp()
	}
	// A predecessor may have left writes in the disk's volatile cache, and the seal flushes them.
	if err := use.Seal(); err != nil || v.c.table.SSD.JournalFailed() {
		return ruling, err
	}
	return ruling, v.c.keeper.Commit()
}

// forget durably drops what the cache holds of a disk that has changed.
func (v *Volume) forget(ruling Ruling) error {
	v.record.Trims.Drop()
	v.fetcher.disinherit()
	if v.sets.Retirement() == slots.Retired {
		return nil
	}
	if ruling.Action == identity.ForgetAll {
		if err := v.sets.Empty(context.Background(), true); err != nil {
			return err
		}
	}
	v.sets.ForgetClean(ruling.Cause == identity.NewName) // a clone lacks the sectors that its original could no longer read
	return v.c.keeper.Commit()
}

// CheckDisk takes the volume offline if its disk is no longer as we left it, and says why. It sends the disk nothing.
func (v *Volume) CheckDisk() error { return v.disk.Check(true) }

// Disconnect takes the volume offline, as when its disk has vanished. Hits are still served, writes
// are held while there is room, and requests that need the disk fail.
func (v *Volume) Disconnect() { v.disk.Disconnect(v.disk.Connection()) }
