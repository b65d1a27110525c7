package reuse

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestStackAgreesWithAPlainList(t *testing.T) {
	for _, limit := range []int{1, 2, 70, 700, 5000} {
		random := rand.New(rand.NewPCG(uint64(limit), 0))
		s := NewStack(limit)
		var list []uint64 // newest first
		for step := range 8000 {
			key, admit := random.Uint64N(1+random.Uint64N(1500)), random.IntN(4) > 0
			want := int64(absent)
			if i := slices.Index(list, key); i >= 0 {
				want, list = int64(i+1), slices.Delete(list, i, i+1)
			}
			if want != absent || admit {
				list = slices.Insert(list[:min(len(list), limit-1)], 0, key)
			}
			if got := s.Use(key, admit); got != want {
				t.Fatalf("limit and seed %d, step %d: got position %d, want %d", limit, step, got, want)
			}
		}
		if len(s.entries) > max(16, 4*limit) || len(s.owners) > 2*limit+1024 {
			t.Errorf("limit %d: %d entries and %d stamps", limit, len(s.entries), len(s.owners))
		}
	}
}
