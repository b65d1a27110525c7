package backing

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

type testDisk struct{ *fakedev.Device }

func (d testDisk) Stamp() journal.Stamp { return journal.Stamp{} }

func (d testDisk) Read(p []byte, offset int64) error {
	_, err := d.ReadAt(p, offset)
	return err
}

func (d testDisk) write(p []byte, offset int64) error {
	_, err := d.WriteAt(p, offset)
	return err
}

type noKeeper struct{}

func (noKeeper) Changed()              {}
func (noKeeper) Save() error           { return nil }
func (noKeeper) Stamped(journal.Stamp) {}

func sealed(t *testing.T, entry journal.Volume) (*Watch, testDisk) {
	disk := testDisk{fakedev.New(entry.Size, sectorSize)}
	w := New(entry.Size, Spans(entry), journal.Watched{}, noKeeper{})
	if err := w.Seal(disk); err != nil {
		t.Fatal(err)
	}
	return w, disk
}

func TestTheLargestRecordFitsAJournalBlock(t *testing.T) {
	entry := journal.Volume{Size: journal.MaxDisk, SectorSize: sectorSize}
	const apart = journal.MaxDisk / 64
	for n := range int64(MostLandmarks) {
		entry.Landmarks = append(entry.Landmarks, (8+n)*apart)
	}
	w, _ := sealed(t, entry)
	for n := range int64(mostLearned) {
		if n%learnedPerUse == 0 {
			w.BeginUse()
		}
		w.NoteRead(Span{(36 + n) * apart, blockSize})
		w.Learn((36+n)*apart, make([]byte, blockSize))
	}
	record := w.Record()
	if len(record.Sums) != 4+MostLandmarks+mostLearned {
		t.Fatalf("%d areas are watched", len(record.Sums))
	}
	record.Pending, record.Stamp = journal.Pending{}, journal.Stamp{Scope: strings.Repeat("s", 100), Value: strings.Repeat("v", 41)}
	for offset := range record.Sums {
		record.Sums[offset], record.Pending[offset] = math.MaxUint32, []journal.SectorSum{1}
	}
	record.Pending[0] = make([]journal.SectorSum, mostPending-len(record.Pending)+1)
	state := journal.VolumeState{ID: math.MaxUint16, DirtySince: time.Now(), DirtyFor: math.MaxInt64, FlushFailed: true, Watched: record}
	if size := len(state.Append(nil)); size > journal.MaxRecord {
		t.Errorf("it takes %d bytes, and a block has %d", size, journal.MaxRecord)
	}
}

func TestABadSectorStopsNoWriteAndHidesNoChange(t *testing.T) {
	w, disk := sealed(t, journal.Volume{Size: 4 << 20, SectorSize: sectorSize})
	mended := false
	disk.SetHook(func(q fakedev.Request) error {
		if mended = mended || q.Op == fakedev.Write; !mended && q.Overlaps(1024, sectorSize) {
			return errors.New("unreadable")
		}
		return nil
	})
	compare := func(want identity.Sign) {
		t.Helper()
		if got, err := w.Compare(disk); got != want || err != nil {
			t.Errorf("got %d, %v; want %d", got, err, want)
		}
	}
	compare(identity.NoSign)
	if err := errors.Join(w.Write(disk, bytes.Repeat([]byte{1}, blockSize), 0, disk.write), w.Seal(disk)); err != nil {
		t.Fatal(err)
	}
	compare(identity.Matches)
	disk.Poke(make([]byte, sectorSize), 1024)
	compare(identity.Differs)
}

func TestADiskThatHasGoneKeepsItsRecord(t *testing.T) {
	w, disk := sealed(t, journal.Volume{Size: 4 << 20, SectorSize: sectorSize})
	disk.SetHook(func(fakedev.Request) error { return errors.New("gone") })
	if w.Write(disk, bytes.Repeat([]byte{1}, blockSize), 0, disk.write) == nil || w.Seal(disk) == nil {
		t.Fatal("it took a write")
	}
	disk.SetHook(nil)
	disk.Poke(bytes.Repeat([]byte{2}, sectorSize), 1024)
	if got, err := w.Compare(disk); got != identity.Differs {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestASuperblockIsLearnedAfterAnyNumberOfReads(t *testing.T) {
	const first, late = 16 << 20, 900 << 20
	w, _ := sealed(t, journal.Volume{Size: 1 << 30, SectorSize: sectorSize})
	for offset := int64(first); offset < 800<<20; offset += 128 << 10 {
		w.NoteRead(Span{offset, 128 << 10})
	}
	w.NoteRead(Span{late, blockSize})
	for _, offset := range []int64{first, late} {
		if got, ok := w.Wants(Span{offset + 1024, 1024}); !ok || got != offset {
			t.Errorf("the block at %d is not wanted", offset)
		}
	}
}
