package ranges

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func runs(held []bool, within Range) (list []Range) {
	for at := within.Start; at < within.End; at++ {
		if last := len(list) - 1; held[at] && last >= 0 && list[last].End == at {
			list[last].End++
		} else if held[at] {
			list = append(list, Range{at, at + 1})
		}
	}
	return list
}

func TestASetBehavesLikeABitmap(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	rng, held := rand.New(rand.NewPCG(seed, 0)), make([]bool, 120)
	var s Set
	for range 20000 {
		start, add := rng.Int64N(100), rng.IntN(2) == 0
		r := Range{start, start + rng.Int64N(20)}
		if add {
			s.Add(r)
		} else if got, want := s.Cut(r), runs(held, r); !slices.Equal(got, want) {
			t.Fatalf("cutting %v gave %v; want %v", r, got, want)
		}
		for at := r.Start; at < r.End; at++ {
			held[at] = add
		}
		if want := runs(held, Range{0, 120}); !slices.Equal(s.All(), want) {
			t.Fatalf("after %v (added: %v) it holds %v; want %v", r, add, s.All(), want)
		}
	}
}

func TestAFullSetForgetsItsShortestRangeAndSplitsInPlace(t *testing.T) {
	var s Set
	for i := range int64(Most) {
		s.Add(Range{i * 100, i*100 + 50})
	}
	long := Range{Most * 100, Most * 200}
	s.Add(long)
	s.Add(Range{60, 61})
	if got := s.Longest(); len(got) != Most || got[0] != long || got[Most-1].Length() != 50 {
		t.Errorf("it has %d ranges, from %v down to %v", len(got), got[0], got[len(got)-1])
	}
	at := long.Start
	allocations := testing.AllocsPerRun(20, func() {
		at += 1000
		s.Remove(Range{at, at + 1})
	})
	if allocations > 0 || len(s.All()) != Most {
		t.Errorf("splitting took %v allocations, and left %d ranges", allocations, len(s.All()))
	}
}
