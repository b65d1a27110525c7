package sim

// sparseBits is a set of numbers that lie in clumps. A word that fills up becomes one bit of the level above,
// so the memory follows the clumps' ends and not their length. The zero value is empty.
type sparseBits struct {
	words map[int64]uint64
	full  *sparseBits // the words that have every bit; nil if there is none
}

const allBits = ^uint64(0)

// maskOf returns the bits of a word that lie from first to last.
func maskOf(word, first, last int64) uint64 {
	return allBits << max(first-word*64, 0) & (allBits >> (63 - min(last-word*64, 63)))
}

// has reports whether the set holds all numbers from first to last.
func (s *sparseBits) has(first, last int64) bool {
	if s == nil {
		return false
	}
	if s.full.has(first/64, last/64) {
		return true
	}
	for word := first / 64; word <= last/64; word++ {
		if maskOf(word, first, last)&^s.words[word] != 0 && (first/64 == last/64 || !s.full.has(word, word)) {
			return false
		}
	}
	return true
}

// add puts in the numbers from first to last.
func (s *sparseBits) add(first, last int64) {
	low, high := first/64, last/64
	s.addBits(low, maskOf(low, first, last))
	if high > low {
		s.addBits(high, maskOf(high, first, last))
	}
	if high > low+1 {
		s.addFull(low+1, high-1)
	}
}

func (s *sparseBits) addBits(word int64, mask uint64) {
	switch bits := s.words[word] | mask; {
	case bits == allBits:
		delete(s.words, word)
		s.addFull(word, word)
	case s.full.has(word, word):
	case s.words == nil:
		s.words = map[int64]uint64{word: bits}
	default:
		s.words[word] = bits
	}
}

func (s *sparseBits) addFull(first, last int64) {
	if s.full == nil {
		s.full = new(sparseBits)
	}
	s.full.add(first, last)
}
