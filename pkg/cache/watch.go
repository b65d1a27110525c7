package cache

import (
	"hash/crc32"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/journal"
)

const (
	// headerSize takes in the superblocks of ext4, XFS, NILFS2, btrfs, md, LVM and LUKS.
	headerSize    = 68 << 10
	mostLandmarks = 24
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// area is a part of the disk that is watched for changes behind our back.
type area struct {
	offset, length int64
	begun, ended   uint64 // our own changes to it
}

func (a *area) overlaps(offset, length int64) bool {
	return offset < a.offset+a.length && a.offset < offset+length
}

// watch keeps on record what the disk looked like when we last left it. The disk has no room for a
// mark of ours, so this is the only way to notice that someone mounted it bare.
//
// Before we change a watched area its checksum is durably struck out, and after a flush it is taken
// again. So a crash leaves an area unknown, never wrongly known.
type watch struct {
	watchMu      sync.Mutex
	state        journal.VolumeState
	stateVersion backlog // counts changes to state, and those that are in the journal
	areas        []area
	anywhere     area // the whole disk, which the change stamp speaks for
	sealed       bool // nothing has changed since the last seal
}

func (w *watch) init(entry journal.Volume) {
	w.state, w.anywhere = journal.VolumeState{ID: entry.ID}, area{length: entry.Size}
	add := func(offset, length int64) {
		known := slices.ContainsFunc(w.areas, func(a area) bool { return a.offset == offset })
		if offset >= 0 && offset < entry.Size && offset%int64(entry.SectorSize) == 0 && !known {
			w.areas = append(w.areas, area{offset: offset, length: min(length, entry.Size-offset)})
		}
	}
	add(0, headerSize)
	add(headerSize, chunkSize-headerSize)
	add(chunkSize, headerSize) // where a first partition usually starts
	add(entry.Size-chunkSize, chunkSize)
	for _, offset := range entry.Landmarks[:min(len(entry.Landmarks), mostLandmarks)] {
		add(offset, headerSize)
	}
}

func (w *watch) appendState(buf []byte) []byte {
	w.watchMu.Lock()
	defer w.watchMu.Unlock()
	return w.state.Append(buf)
}

// beginChange comes before each write to the disk.
func (v *Volume) beginChange(offset, length int64) error {
	v.watchMu.Lock()
	struck := v.state.Stamp != ""
	v.state.StampScope, v.state.Stamp, v.sealed = "", "", false
	v.anywhere.begun++
	for i := range v.areas {
		if a := &v.areas[i]; a.overlaps(offset, length) {
			a.begun++
			_, known := v.state.Sums[a.offset]
			struck = struck || known
			delete(v.state.Sums, a.offset)
		}
	}
	if struck {
		v.stateVersion.written.Add(1)
	}
	v.watchMu.Unlock()
	// Without a journal, saving the data matters more than a false alarm at the next start.
	if v.stateVersion.behind() && !v.c.journalFailed() {
		if err := v.c.commit(); err != nil {
			v.endChange(offset, length)
			return err
		}
	}
	return nil
}

func (v *Volume) endChange(offset, length int64) {
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	v.anywhere.ended++
	for i := range v.areas {
		if a := &v.areas[i]; a.overlaps(offset, length) {
			a.ended++
		}
	}
}

func (v *Volume) needsSeal() bool {
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	return !v.sealed || v.ahead.behind()
}

func (d *diskUse) checksum(a area) (uint32, error) {
	chunk := borrowChunk()
	defer chunks.Put(chunk)
	err := d.read(chunk[:a.length], a.offset)
	return crc32.Checksum(chunk[:a.length], castagnoli), err
}

func (conn *connection) stamp() (scope, value string) {
	if stamper, ok := conn.Device.(interface{ ChangeStamp() (string, string) }); ok {
		return stamper.ChangeStamp()
	}
	return "", ""
}

// seal flushes the disk and notes what it looks like, but for the areas that are being written meanwhile.
func (v *Volume) seal(disk *diskUse) error {
	if !v.needsSeal() {
		return nil
	}
	v.watchMu.Lock()
	areas, anywhere, known := slices.Clone(v.areas), v.anywhere, maps.Clone(v.state.Sums)
	v.watchMu.Unlock()
	if err := disk.flush(); err != nil {
		return err
	}
	sums := map[int]uint32{}
	for i, a := range areas {
		if _, ok := known[a.offset]; !ok && a.begun == a.ended {
			// An area that cannot be read stays unknown. That is no reason to keep the disk awake.
			if sum, err := disk.checksum(a); err == nil {
				sums[i] = sum
			}
		}
	}
	scope, stamp := disk.stamp()

	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	if v.state.Sums == nil {
		v.state.Sums = map[int64]uint32{}
	}
	for i, sum := range sums {
		if v.areas[i].begun == areas[i].ended {
			v.state.Sums[areas[i].offset] = sum
		}
	}
	if v.anywhere.begun == anywhere.ended {
		v.state.StampScope, v.state.Stamp, v.sealed = scope, stamp, true
	}
	v.stateVersion.written.Add(1)
	return nil
}

// compareStamp says whether the disk's change stamp can tell if it was written, and if so whether it was.
func (v *Volume) compareStamp(conn *connection) (tells, changed bool) {
	scope, stamp := conn.stamp()
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	tells = stamp != "" && v.state.Stamp != "" && scope == v.state.StampScope
	return tells, tells && stamp != v.state.Stamp
}

// compareAreas reads the watched areas, and reports whether any differs from the record.
func (v *Volume) compareAreas(disk *diskUse) (changed bool, err error) {
	v.watchMu.Lock()
	areas, sums := slices.Clone(v.areas), maps.Clone(v.state.Sums)
	v.watchMu.Unlock()
	read := false
	for _, a := range areas {
		if want, known := sums[a.offset]; known {
			sum, failure := disk.checksum(a)
			if failure != nil {
				err = failure
			} else if read = true; sum != want {
				return true, nil
			}
		}
	}
	if read {
		err = nil // one bad sector must not lock the user out of the rest
	}
	return false, err
}

// unseal forgets what the disk looked like.
func (v *Volume) unseal() {
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	v.state.Sums, v.state.StampScope, v.state.Stamp, v.sealed = nil, "", "", false
	v.stateVersion.written.Add(1)
}

// noteDirtyAge starts or stops the clock of the oldest dirty data, and returns when it started.
func (v *Volume) noteDirtyAge() time.Time {
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	if dirty := v.usage().DirtySets > 0; dirty == v.state.DirtySince.IsZero() {
		if v.state.DirtySince = (time.Time{}); dirty {
			v.state.DirtySince = time.Now()
		}
		v.stateVersion.written.Add(1)
	}
	return v.state.DirtySince
}

// advanceDirtyAge notes that the disk has everything that was written before a time.
func (v *Volume) advanceDirtyAge(to time.Time) {
	v.watchMu.Lock()
	defer v.watchMu.Unlock()
	if !v.state.DirtySince.IsZero() && v.state.DirtySince.Before(to) {
		v.state.DirtySince = to
		v.stateVersion.written.Add(1)
	}
}
