package setmap

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func anySlot(Slot) bool { return true }

func drawSpan(t *rapid.T, blocks int) Span {
	first := rapid.IntRange(0, blocks-1).Draw(t, "first")
	return Span{first, rapid.IntRange(first, blocks).Draw(t, "end")}
}

func TestBitmapAgreesWithBooleans(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const blocks = 192
		bitmap, model := NewBitmap(blocks), make([]bool, blocks)
		for range 20 {
			span, set := drawSpan(t, blocks), rapid.Bool().Draw(t, "set")
			part := model[span.First:span.End]
			if bitmap.All(span) == slices.Contains(part, false) || bitmap.Any(span) != slices.Contains(part, true) {
				t.Fatalf("All or Any is wrong about %v in %x", span, bitmap)
			}
			want := 0
			for i := range part {
				if part[i] != set {
					part[i] = set
					want++
				}
			}
			change := bitmap.Remove
			if set {
				change = bitmap.Add
			}
			if got := change(span); got != want {
				t.Fatalf("%d bits changed; want %d", got, want)
			}
			fromRuns := make([]bool, blocks)
			for run := range bitmap.Runs() {
				for block := run.First; block < run.End; block++ {
					fromRuns[block] = true
				}
			}
			if !slices.Equal(fromRuns, model) {
				t.Fatalf("the runs of %x differ from the model", bitmap)
			}
		}
	})
}

func TestHoldsAgreesWithTheValidBitmap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		blocks := rapid.SampledFrom([]int{2, 64, 130}).Draw(t, "blocks")
		m := New(2, blocks)
		m.AddVolume(1, 3000)
		for range 60 {
			key, span := Key{1, Set(rapid.IntRange(0, 1).Draw(t, "set") * 2999)}, Span{0, blocks}
			if rapid.Bool().Draw(t, "part") {
				span = drawSpan(t, blocks)
			}
			slot, mapped := m.Lookup(key)
			switch step := rapid.IntRange(0, 4).Draw(t, "step"); {
			case !mapped:
				slot, _ = m.Claim(key, Normal)
			case step == 0:
				m.Release(slot)
			case step == 1:
				m.MarkInvalid(slot, span)
			default:
				m.MarkValid(slot, span)
			}
			_, mapped = m.Owner(slot)
			for _, asked := range []Span{{0, blocks}, drawSpan(t, blocks)} {
				if got, held := m.Holds(key, asked); held != (mapped && m.Valid(slot).All(asked)) || held && got != slot {
					t.Fatalf("Holds(%v) = %d, %v, with %x in slot %d", asked, got, held, m.Valid(slot), slot)
				}
			}
		}
	})
}

func TestVictimIsTheOldestCleanSet(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const slots = 8
		m := New(slots, 4)
		m.AddVolume(1, 3000)
		var byAge []Set
		isDirty := map[Set]bool{}
		for range 200 {
			key := Key{1, Set(rapid.IntRange(0, 15).Draw(t, "set") * 199)}
			slot, found := m.Lookup(key)
			if found != slices.Contains(byAge, key.Set) {
				t.Fatalf("Lookup(%v) found: %v", key, found)
			}
			if !found && m.Free() == 0 {
				oldest := slices.IndexFunc(byAge, func(set Set) bool { return !isDirty[set] })
				victim, ok := m.Victim(anySlot)
				if ok != (oldest >= 0) {
					t.Fatalf("Victim found one: %v; the oldest clean set is at %d", ok, oldest)
				}
				if !ok {
					for _, set := range byAge {
						slot, _ := m.Lookup(Key{1, set})
						m.MarkClean(slot, Span{0, 4})
					}
					clear(isDirty)
					continue
				}
				if owner, _ := m.Owner(victim); owner.Set != byAge[oldest] {
					t.Fatalf("evicted set %d; want %d of %v", owner.Set, byAge[oldest], byAge)
				}
				m.Release(victim)
				byAge = slices.Delete(byAge, oldest, oldest+1)
			}
			if !found {
				slot, _ = m.Claim(key, Normal)
			}
			m.Touch(slot)
			m.ApplyTouches()
			byAge = append(slices.DeleteFunc(byAge, func(set Set) bool { return set == key.Set }), key.Set)
			if rapid.Bool().Draw(t, "write") {
				m.MarkDirty(slot, Span{1, 2})
				isDirty[key.Set] = true
			}
			if got := m.Usage(1); got.Sets != len(byAge) || got.DirtySets != len(isDirty) || got.DirtyBlocks != int64(len(isDirty)) {
				t.Fatalf("usage is %+v with %d sets, %d of them dirty", got, len(byAge), len(isDirty))
			}
		}
	})
}

func TestClassesLeaveInTurn(t *testing.T) {
	m := New(8, 1)
	m.AddVolume(0, 8)
	for set, class := range []Class{Pinned, Kept, Normal, Normal, Cold, Cold, Cold, Cold} {
		m.Claim(Key{0, Set(set)}, class)
	}
	var got []Set
	for slot, ok := m.Victim(anySlot); ok; slot, ok = m.Victim(anySlot) {
		owner, _ := m.Owner(slot)
		got = append(got, owner.Set)
		m.Release(slot)
	}
	if want := []Set{4, 5, 2, 3, 6, 7, 1}; !slices.Equal(got, want) {
		t.Errorf("evicted %v; want %v", got, want)
	}
}

func TestDirtySetsComeInDiskOrder(t *testing.T) {
	m := New(4, 256)
	m.AddVolume(2, 5000)
	m.Restore(0, Key{2, 70}, Normal)
	for _, set := range []Set{4999, 3, 64} {
		slot, _ := m.Claim(Key{2, set}, Normal)
		m.MarkDirty(slot, Span{255, 256})
	}
	var got []Set
	for set, ok := m.NextDirty(Key{2, 0}); ok; set, ok = m.NextDirty(Key{2, set + 1}) {
		got = append(got, set)
	}
	if want := []Set{3, 64, 4999}; !slices.Equal(got, want) {
		t.Errorf("dirty sets are %v; want %v", got, want)
	}
	if _, ok := m.Claim(Key{2, 1}, Normal); ok {
		t.Error("Claim handed out the slot that Restore took")
	}
}

func TestARestoredSlotIsFreeOnlyOnce(t *testing.T) {
	m := New(1, 1)
	m.AddVolume(0, 3)
	m.Restore(0, Key{0, 0}, Normal)
	m.Release(0)
	_, first := m.Claim(Key{0, 1}, Normal)
	_, second := m.Claim(Key{0, 2}, Normal)
	if !first || second {
		t.Errorf("two claims on one free slot succeeded: %v, %v", first, second)
	}
}

func TestNewPanicsAtBadSizes(t *testing.T) {
	for _, sizes := range [][2]int{{0, 1}, {-1, 1}, {1, 0}} {
		func() {
			defer func() { _ = recover() }()
			New(sizes[0], sizes[1])
			t.Errorf("New took %v", sizes)
		}()
	}
}
