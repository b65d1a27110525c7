// Package ranges is a set of byte ranges in bounded memory, for hints that may be forgotten.
package ranges

import (
	"cmp"
	"slices"
	"sort"
)

// Most bounds the ranges in a set, which then takes 256 KiB.
const Most = 1 << 14

// Range is the bytes from Start up to End.
type Range struct{ Start, End int64 }

// Length returns the number of bytes.
func (r Range) Length() int64 { return r.End - r.Start }

func byLength(a, b Range) int { return cmp.Compare(a.Length(), b.Length()) }

// Set forgets its shortest range when it has too many. It never holds a byte that was not added, or
// was removed since. The zero value is empty. It is not safe for concurrent use.
type Set struct {
	list []Range // in order, with a gap after each
}

// All returns the ranges in order. They are valid until the set changes.
func (s *Set) All() []Range { return s.list }

// Empty reports whether the set holds nothing.
func (s *Set) Empty() bool { return len(s.list) == 0 }

// Clear empties the set, and keeps its memory.
func (s *Set) Clear() { s.list = s.list[:0] }

// Add joins r with the ranges that it overlaps or touches.
func (s *Set) Add(r Range) {
	if r.Length() <= 0 {
		return
	}
	if s.list == nil {
		s.list = make([]Range, 0, Most+1) // so that Remove never allocates
	}
	from, to := s.overlapping(Range{r.Start - 1, r.End + 1})
	if from < to {
		r = Range{min(r.Start, s.list[from].Start), max(r.End, s.list[to-1].End)}
	}
	s.replace(from, to, r)
}

// Remove takes r out of the set. It allocates nothing.
func (s *Set) Remove(r Range) {
	from, to := s.overlapping(r)
	if from == to {
		return
	}
	rest := make([]Range, 0, 2)
	for _, edge := range [...]Range{{s.list[from].Start, r.Start}, {r.End, s.list[to-1].End}} {
		if edge.Length() > 0 {
			rest = append(rest, edge)
		}
	}
	s.replace(from, to, rest...)
}

// Cut is Remove, and returns the parts of r that the set held.
func (s *Set) Cut(r Range) (parts []Range) {
	from, to := s.overlapping(r)
	for _, held := range s.list[from:to] {
		parts = append(parts, Range{max(held.Start, r.Start), min(held.End, r.End)})
	}
	s.Remove(r)
	return parts
}

// Longest returns a copy of the ranges, the longest first.
func (s *Set) Longest() []Range {
	return slices.SortedStableFunc(slices.Values(s.list), func(a, b Range) int { return byLength(b, a) })
}

// Overlaps reports whether any of r is in the set.
func (s *Set) Overlaps(r Range) bool {
	from, to := s.overlapping(r)
	return from < to
}

func (s *Set) overlapping(r Range) (from, to int) {
	if r.Length() <= 0 {
		return 0, 0
	}
	from = sort.Search(len(s.list), func(i int) bool { return s.list[i].End > r.Start })
	return from, sort.Search(len(s.list), func(i int) bool { return s.list[i].Start >= r.End })
}

func (s *Set) replace(from, to int, with ...Range) {
	if s.list = slices.Replace(s.list, from, to, with...); len(s.list) > Most {
		shortest := slices.Index(s.list, slices.MinFunc(s.list, byLength))
		s.list = slices.Delete(s.list, shortest, shortest+1)
	}
}
