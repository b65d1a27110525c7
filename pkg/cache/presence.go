package cache

import (
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A file that was deleted or replaced goes on taking writes and flushes without an error, and one
// that was cut short grows again with holes. So only asking shows that the data is going nowhere.

var (
	errCutOff      = errors.New("the cache device no longer holds those bytes")
	errOverwritten = errors.New("something else was copied over the cache file")
)

func isFile(dev Device) bool {
	asked, ok := dev.(interface{ IsFile() bool })
	return ok && asked.IsFile()
}

func present(dev Device) error {
	if asked, ok := dev.(interface{ Present() error }); ok {
		return asked.Present()
	}
	return nil
}

// check lets go of a disk that is no longer there.
func (d *diskUse) check() error {
	err := present(d.Device)
	if err != nil {
		d.v.lose(d.connection, err)
	}
	return err
}

// CheckDisk takes the volume offline if its disk is no longer as we left it, and says why. It sends the disk nothing.
func (v *Volume) CheckDisk() error { return v.checkDisk(true) }

// checkDisk reads a block device's stamp only if asked, as that takes too long for each flush.
func (v *Volume) checkDisk(thorough bool) error {
	conn := v.connection.Load()
	if conn == nil {
		return ErrOffline
	}
	disk := &diskUse{v, conn}
	if err := disk.check(); err != nil || !thorough && !isFile(conn.Device) {
		return err
	}
	return disk.unlessChanged(v.watch.CheckStamp(watchedDisk{disk}))
}

// surelyPresent never blocks, and so gives no answer for files.
func (v *Volume) surelyPresent() bool {
	sure := func(dev Device) bool { return !isFile(dev) && present(dev) == nil }
	conn := v.connection.Load()
	return (conn == nil || sure(conn.Device)) && (v.retired.Load() || sure(v.c.device))
}

// doubtSSD makes reads wary, if the cache device is no longer what it was.
func (c *Cache) doubtSSD() error {
	err := present(c.device)
	if isFile(c.device) && c.journal.Overwritten() {
		c.commitLock.take() // two snapshots of ours may have passed
		if c.noteOverwritten() {
			err = errOverwritten
		}
		c.commitLock.give()
	}
	if err != nil {
		c.mayHaveHoles.Store(true)
	}
	return err
}

// noteOverwritten reports a cache file that has lost our last commit, and ends all reads of it. It needs commitLock.
func (c *Cache) noteOverwritten() bool {
	if !isFile(c.device) || !c.journal.Overwritten() {
		return false
	}
	c.overwritten.Store(true)
	c.mayHaveHoles.Store(true)
	return true
}

// checkSSD gives up a cache device that is no longer there, while what it holds can still be read.
func (c *Cache) checkSSD() {
	if c.journalFailed() {
		return
	}
	err := c.doubtSSD()
	if err == nil {
		return
	}
	c.degrade()
	for _, v := range c.Volumes() {
		v.awaitAbsorbing()
	}
	c.commitLock.take()
	defer c.commitLock.give()
	if !c.journalFailed() {
		_ = c.failJournal(err, c.handover.Last()) // logged
	}
}

// cutOff reports whether part of a slot is missing from the cache device.
func (c *Cache) cutOff(slot setmap.Slot, e extent) bool {
	if !c.mayHaveHoles.Load() {
		return false
	}
	offset := c.geometry.SlotOffset(slot) + e.start
	asked, ok := c.device.(interface {
		Written(offset, length int64) bool
	})
	return c.overwritten.Load() || offset+e.length() > c.device.Size() || ok && !asked.Written(offset, e.length())
}

// allowForShortDevice keeps the dirty data that is whole. Such a cache only drains, and passes requests through.
func (r *recovery) allowForShortDevice() error {
	c := r.c
	if r.ssd.Size() >= c.geometry.Size() {
		return nil
	}
	c.mayHaveHoles.Store(true)
	c.degraded.Store(true)
	var lost units.Size
	for slot := range setmap.Slot(len(c.slots)) {
		s, _ := c.lockOwner(slot)
		if s == nil {
			continue
		}
		for block := range c.geometry.BlocksPerSet() {
			if span := oneBlock(block); c.sets.Dirty(slot).Has(block) && c.cutOff(slot, bytesOf(span)) {
				c.markClean(s, slot, span)
				lost += blockSize
			}
		}
		c.forgetClean(slot, c.wholeSet())
		s.mu.Unlock()
	}
	finding := fmt.Sprintf("the device has shrunk to %v, and the cache takes %v", units.Size(r.ssd.Size()), units.Size(c.geometry.Size()))
	if lost > 0 && !r.options.Salvage {
		return fmt.Errorf("%w: %s. %v of dirty data lay beyond its end", ErrDamaged, finding, lost)
	}
	r.report.Salvaged = r.report.Salvaged || lost > 0
	r.note("%s, so it can only be drained; %v of dirty data is lost", finding, lost)
	return nil
}
