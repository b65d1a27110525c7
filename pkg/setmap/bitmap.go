package setmap

import (
	"iter"
	"math/bits"
)

// Span is the blocks of a set from First up to, but not including, End.
type Span struct{ First, End int }

// Bitmap has one bit for each block of a set.
type Bitmap []uint64

// NewBitmap returns an empty bitmap for a set of the given number of blocks.
func NewBitmap(blocks int) Bitmap { return make(Bitmap, wordsFor(blocks)) }

func wordsFor(blocks int) int { return (blocks + 63) / 64 }

// mask gives the span's bits within one word that it reaches into.
func (s Span) mask(word int) uint64 {
	low, high := max(s.First-word*64, 0), min(s.End-word*64, 64)
	return (^uint64(0) << low) & (^uint64(0) >> (64 - high))
}

// Has reports whether a block's bit is set.
func (b Bitmap) Has(block int) bool { return b[block/64]&(1<<(block%64)) != 0 }

// All reports whether every bit of the span is set.
func (b Bitmap) All(s Span) bool {
	for word := s.First / 64; word*64 < s.End; word++ {
		if mask := s.mask(word); b[word]&mask != mask {
			return false
		}
	}
	return true
}

// Any reports whether some bit of the span is set.
func (b Bitmap) Any(s Span) bool {
	for word := s.First / 64; word*64 < s.End; word++ {
		if b[word]&s.mask(word) != 0 {
			return true
		}
	}
	return false
}

// Add sets the span's bits, and returns how many were clear.
func (b Bitmap) Add(s Span) (changed int) {
	for word := s.First / 64; word*64 < s.End; word++ {
		fresh := s.mask(word) &^ b[word]
		b[word] |= fresh
		changed += bits.OnesCount64(fresh)
	}
	return changed
}

// Remove clears the span's bits, and returns how many were set.
func (b Bitmap) Remove(s Span) (changed int) {
	for word := s.First / 64; word*64 < s.End; word++ {
		gone := s.mask(word) & b[word]
		b[word] &^= gone
		changed += bits.OnesCount64(gone)
	}
	return changed
}

// Count returns the number of bits set.
func (b Bitmap) Count() (count int) {
	for _, word := range b {
		count += bits.OnesCount64(word)
	}
	return count
}

// Runs yields the longest spans of set bits, in order. The loop may clear the span that it was given.
func (b Bitmap) Runs() iter.Seq[Span] {
	return func(yield func(Span) bool) {
		for at := b.next(0, 0); at < len(b)*64; {
			end := b.next(at, ^uint64(0))
			if !yield(Span{at, end}) {
				return
			}
			at = b.next(end, 0)
		}
	}
}

// next finds the first bit at or after from that differs from the bits of skip.
func (b Bitmap) next(from int, skip uint64) int {
	for ; from < len(b)*64; from = (from/64 + 1) * 64 {
		if rest := (b[from/64] ^ skip) >> (from % 64); rest != 0 {
			return from + bits.TrailingZeros64(rest)
		}
	}
	return len(b) * 64
}
