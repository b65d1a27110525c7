package policy

import (
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// backUp reads files of 4 MiB, each once.
func (r *rig) backUp(base, files int64) {
	for piece := range 4 * files {
		r.read(Access{Offset: base + (piece/4*16+piece%4)*mib, Length: mib})
		r.fetchAll()
	}
}

func (r *rig) isKept(a Access) bool { return r.read(a).Length > 0 }

func TestInABackupOnlyWhatMissesTwiceIsKept(t *testing.T) {
	for _, length := range []int64{512, 4 * kib, 64 * kib, mib} {
		r := newRig(32, Settings{})
		r.backUp(gib, 40)
		place := Access{Offset: 900 * gib, Length: length}
		if r.isKept(place) || !r.isKept(place) || r.classAt(place.Offset) != setmap.Normal {
			t.Errorf("a read of %d bytes should join the working set at its second miss", length)
		}
		if r.now = r.now.Add(sweepPause); !r.isKept(Access{Offset: 950 * gib, Length: length}) {
			t.Errorf("after the backup, a first read of %d bytes is not kept", length)
		}
	}
}

func TestNeighbouringSmallFilesAreNoSecondMiss(t *testing.T) {
	r := newRig(256, Settings{})
	r.backUp(gib, 100)
	for _, file := range []int64{3, 1, 2, 0, 5, 4} {
		if r.isKept(Access{Offset: 900*gib + file*12*kib, Length: 12 * kib}) {
			t.Errorf("file %d was kept", file)
		}
	}
}

func TestReuseEndsASweep(t *testing.T) {
	r := newRig(1024, Settings{})
	r.backUp(gib, 400)
	for place := range int64(100) {
		a := Access{Offset: 500*gib + place*gib, Length: 64 * kib}
		r.read(a)
		r.read(a)
	}
	if !r.isKept(Access{Offset: 900 * gib, Length: 4096}) {
		t.Error("first reads are still shut out")
	}
}

func TestAFilmIsReadAheadDuringABackup(t *testing.T) {
	r := newRig(1024, Settings{})
	r.backUp(gib, 400)
	for second := range int64(40) {
		r.backUp(100*gib+second*gib, 1)
		r.read(Access{Offset: 900*gib + second*mib, Length: mib})
	}
	if r.classAt(900*gib+41*mib) != setmap.Cold {
		t.Error("nothing lies ready ahead of it")
	}
}

func TestTheLastOfTheBudgetIsForSecondMisses(t *testing.T) {
	r := newRig(1024, Settings{FillBudget: 100 * mib})
	r.Filled(r.now, gib+80*mib)
	for i, want := range []int64{mib, 4096, 0} {
		place := Access{Offset: int64(5+i) * gib, Length: 4096}
		if first, second := r.read(place).Length, r.read(place).Length; first != 0 || second != want {
			t.Errorf("step %d kept %d bytes and then %d; want 0 and %d", i, first, second, want)
		}
		r.Filled(r.now, 11*mib)
	}
}

func TestWrittenSetsPastASixteenthAreColdUntilUsedAgain(t *testing.T) {
	r := newRig(256, Settings{})
	write := func(file int64) setmap.Class {
		offset := gib + file*16*mib
		if _, mapped := r.lookup(r.setOf(offset)); !mapped {
			r.sets.Claim(r.key(r.setOf(offset)), setmap.Normal)
		}
		r.Observe(r.now, Access{Offset: offset, Length: 64 * kib, Write: true})
		return r.classAt(offset)
	}
	for file := range int64(40) {
		if got := write(file); (got == setmap.Normal) != (file < 16) {
			t.Errorf("file %d has class %d", file, got)
		}
	}
	if write(20) != setmap.Normal {
		t.Error("a file that was saved again stayed cold")
	}
	if r.now = r.now.Add(time.Hour); write(50) != setmap.Normal {
		t.Error("an hour after the flood, a new file is cold")
	}
}

func TestAMissDoesNotAllocate(t *testing.T) {
	r, a := newRig(1024, Settings{}), Access{Offset: gib, Length: 4096}
	miss := func() {
		a.Offset += 16 * mib
		r.OnMiss(r.now, a)
		r.Observe(r.now, a)
	}
	if testing.AllocsPerRun(5000, miss) != 0 {
		t.Error("it allocates")
	}
}
