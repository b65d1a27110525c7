package policy

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const diskSize = 1 << 40

var start = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// rig is the least of an engine: it maps whole sets, and takes a mapped set for a hit.
type rig struct {
	*Volume
	now time.Time
}

func newRig(slots int, settings Settings) *rig {
	sets := setmap.New(slots, mib/setmap.BlockSize)
	sets.AddVolume(0, diskSize/mib)
	return &rig{New(sets, settings, start).AddVolume(0, diskSize), start}
}

func (r *rig) keep(f Fetch) {
	if _, mapped := r.lookup(r.setOf(f.Offset)); f.Length > 0 && !mapped {
		if r.sets.Free() <= r.sets.Reserve() {
			victim, _ := r.sets.Victim(func(setmap.Slot) bool { return true })
			r.sets.Release(victim)
		}
		r.sets.Claim(setmap.Key{Set: r.setOf(f.Offset)}, f.Class)
		r.Filled(r.now, f.Length)
	}
}

func (r *rig) read(a Access) (kept Fetch) {
	r.now = r.now.Add(time.Second)
	if _, a.Hit = r.lookup(r.setOf(a.Offset)); !a.Hit {
		kept = r.OnMiss(r.now, a)
		r.keep(kept)
	}
	r.Observe(r.now, a)
	return kept
}

func (r *rig) fetchAll() (bytes int64) {
	for f, ok := r.NextFetch(r.now); ok; f, ok = r.NextFetch(r.now) {
		r.keep(f)
		bytes += f.Length
	}
	return bytes
}

func (r *rig) classAt(offset int64) setmap.Class {
	if slot, ok := r.lookup(r.setOf(offset)); ok {
		return r.sets.Class(slot)
	}
	return 255
}

func TestAMissBringsItsSetAndThenItsSurroundings(t *testing.T) {
	r := newRig(1024, Settings{})
	if got, want := r.read(Access{Offset: 10*gib + 5000, Length: 512}), (Fetch{10 * gib, mib, setmap.Normal}); got != want {
		t.Errorf("the miss kept %v; want %v", got, want)
	}
	if !r.WantsFetch(r.now) || r.fetchAll() != 128*mib || r.WantsFetch(r.now) {
		t.Error("want one bout of fetching, of a sixteenth of the cache each way")
	}
	if r.read(Access{Offset: 10*gib - 60*mib, Length: 512}).Length != 0 || r.classAt(10*gib-60*mib) != setmap.Normal || r.classAt(10*gib+60*mib) != setmap.Cold {
		t.Error("a guess should be cold until it is read")
	}
}

func TestMetadataAndLabelsAreKept(t *testing.T) {
	r := newRig(1024, Settings{})
	for _, a := range []Access{{Length: 512}, {Offset: diskSize - 512, Length: 512}, {Offset: gib, Length: 4096, Meta: true}} {
		r.read(a)
		if r.classAt(a.Offset) != setmap.Kept {
			t.Errorf("%+v is not kept", a)
		}
	}
}

func TestSpeculationBacksOffAndComesBack(t *testing.T) {
	r, random := newRig(64<<10, Settings{FillBudget: -1}), rand.New(rand.NewPCG(1, 1))
	phase := func(base, span int64) (widened, guessed int64) {
		for i := range 1000 {
			kept, ahead := r.read(Access{Offset: base + random.Int64N(span/4096)*4096, Length: 4096}), r.fetchAll()
			if i >= 800 {
				widened, guessed = widened+kept.Length/mib, guessed+ahead
			}
		}
		return widened, guessed
	}
	if widened, guessed := phase(0, diskSize); widened != 0 || guessed != 0 {
		t.Errorf("scattered reads still widened %d misses and guessed %d bytes", widened, guessed)
	}
	before := r.sets.Count(setmap.Cold)
	if phase(500*gib, gib); r.sets.Count(setmap.Cold) < before+500 {
		t.Error("guessing did not resume for reads that lie close together")
	}
}

func TestWearBudgetServesTheSurestUsesLast(t *testing.T) {
	r := newRig(1024, Settings{FillBudget: 100 * mib})
	data, meta := Access{Offset: 5 * gib, Length: 4096}, Access{Offset: 6 * gib, Length: 4096, Meta: true}
	for _, step := range []struct{ spend, data, meta int64 }{{gib, mib, mib}, {80*mib - 8*kib, 4096, 4096}, {19*mib + 8*kib, 0, 4096}, {mib, 0, 0}} {
		r.now = r.now.Add(time.Hour)
		r.Filled(r.now, step.spend)
		if d, m := r.OnMiss(r.now, data).Length, r.OnMiss(r.now, meta).Length; d != step.data || m != step.meta {
			t.Errorf("%+v: kept %d of data and %d of metadata", step, d, m)
		}
	}
	if r.OnMiss(start.Add(day), data).Length != mib {
		t.Error("the budget was not renewed the next day")
	}
}

func TestAScatteredScanLeavesTheWorkingSet(t *testing.T) {
	r := newRig(256, Settings{FillBudget: -1})
	for set := range int64(2000) {
		r.read(Access{Offset: gib + set*3*mib, Length: 64 * kib})
	}
	for set := range int64(24) {
		if r.classAt(gib+set*3*mib) != setmap.Normal {
			t.Fatalf("early set %d was pushed out by data read once", set)
		}
	}
}

func TestAFileReadTwiceJoinsTheWorkingSet(t *testing.T) {
	r := newRig(256, Settings{})
	for _, want := range []setmap.Class{setmap.Cold, setmap.Normal} {
		for offset := int64(gib); offset < gib+16*mib; offset += 12 * kib {
			r.read(Access{Offset: offset, Length: 12 * kib})
			r.now = r.now.Add(-990 * time.Millisecond)
		}
		if got := r.classAt(gib + 10*mib); got != want {
			t.Errorf("its class is %d; want %d", got, want)
		}
	}
}

func TestWriteBack(t *testing.T) {
	r := newRig(1000, Settings{})
	r.Configure(VolumeSettings{MaxDirtyAge: day})
	check := func(own, all int, age time.Duration, want Urgency) {
		t.Helper()
		if got := r.WriteBack(start.Add(age), Backlog{DirtySets: own, DirtySince: start, CacheDirtySets: all}); got != want {
			t.Errorf("%d of %d dirty sets, %v old: urgency %d; want %d", own, all, age, got, want)
		}
	}
	check(0, 0, 2*day, None)
	check(400, 400, time.Minute, None)
	check(400, 400, time.Hour, WhileAwake)
	check(800, 800, 0, WhileAwake)
	check(850, 850, 0, CacheFull)
	check(700, 700, 0, CacheFull)
	check(590, 590, 0, None)
	check(1, 1, day, TooOld)
	r.AddVolume(1, gib)
	check(10, 900, 0, WhileAwake) // the other volume's doing
	check(600, 600, 0, CacheFull) // more than its share
	if at, ok := r.NextWriteBack(start.Add(time.Hour), Backlog{DirtySets: 1, DirtySince: start, CacheDirtySets: 1}); !ok || !at.Equal(start.Add(day)) {
		t.Errorf("the next write-back is at %v", at)
	}
}

func TestPlacedExtentsAreFetchedAndKeptUntilReplaced(t *testing.T) {
	r := newRig(256, Settings{FillBudget: -1}) // room for one extent
	r.Configure(VolumeSettings{Placement: "count"})
	epoch := func(busiest int64) {
		for range 5 {
			r.read(Access{Offset: busiest, Length: 4096})
		}
		r.now = r.now.Add(placement.Epoch)
		r.read(Access{Offset: 9 * gib, Length: 4096})
		r.fetchAll()
	}
	r.read(Access{Offset: gib + 5*mib, Length: 4096, Meta: true})
	if epoch(gib); r.classAt(gib) != setmap.Kept || r.classAt(gib+63*mib) != setmap.Kept {
		t.Error("the busiest extent was not placed whole")
	}
	if epoch(2 * gib); r.classAt(gib+63*mib) == setmap.Kept || r.classAt(2*gib+63*mib) != setmap.Kept || r.classAt(gib+5*mib) != setmap.Kept {
		t.Error("the next epoch's extent should replace it, all but its metadata")
	}
	if r.Configure(VolumeSettings{Placement: "lru"}); r.classAt(2*gib+63*mib) != setmap.Normal {
		t.Error("turning placement off left an extent kept")
	}
}

func warmRig(slots int) (*rig, func()) {
	r, random := newRig(slots, Settings{}), rand.New(rand.NewPCG(1, 1))
	for set := range slots {
		r.sets.Claim(setmap.Key{Set: setmap.Set(set)}, setmap.Normal)
	}
	return r, func() {
		r.now = r.now.Add(time.Microsecond)
		r.Observe(r.now, Access{Offset: random.Int64N(int64(slots)*256) * 4096, Length: 4096, Hit: true})
	}
}

func TestObserveDoesNotAllocate(t *testing.T) {
	if _, hit := warmRig(1024); testing.AllocsPerRun(5000, hit) != 0 {
		t.Error("it allocates")
	}
}

func BenchmarkObserve(b *testing.B) {
	_, hit := warmRig(1024)
	for b.Loop() {
		hit()
	}
}
