package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSparseBitsAgreeWithAPlainSet(t *testing.T) {
	const size = 20000
	random := rand.New(rand.NewPCG(1, 1))
	span := func() (first, last int64) {
		first = random.Int64N(size)
		return first, min(first+random.Int64N(1<<random.IntN(14)), size-1)
	}
	for range 50 {
		var set sparseBits
		plain := make([]bool, size)
		for range 100 {
			first, last := span()
			set.add(first, last)
			for n := first; n <= last; n++ {
				plain[n] = true
			}
			for range 20 {
				if first, last := span(); set.has(first, last) == slices.Contains(plain[first:last+1], false) {
					t.Fatalf("wrong from %d to %d", first, last)
				}
			}
		}
	}
}

func TestALongRunTakesFewWords(t *testing.T) {
	for _, step := range []int64{1, 100, 256, gib / blockSize} {
		var set sparseBits
		for i := range int64(20000) {
			set.add(7+i*step, 7+(i+1)*step-1)
		}
		words := 0
		for level := &set; level != nil; level = level.full {
			words += len(level.words)
		}
		if words > 16 {
			t.Errorf("in steps of %d: %d words", step, words)
		}
	}
}
