package reuse

import (
	"math"
	"math/bits"
)

// absent is the position of a key that is not on the stack.
const absent = math.MaxInt64

// Stack is an LRU list that tells a key's position, 1 for the newest, in logarithmic time.
//
// Each use takes the next stamp, and a key's position is the number of live stamps from its own on.
// A Fenwick tree counts them by the word. When stamps run out, the live ones are renumbered.
type Stack struct {
	limit   int
	entries index
	keys    []uint64 // by entry
	stamps  []uint32 // by entry
	owners  []uint32 // the entry of each stamp given out
	live    []uint64 // a bit for each stamp
	tree    []int32  // over live's words, from 1
	oldest  int      // no stamp below it is live
}

// NewStack returns a stack that forgets its oldest key when it would hold more than limit.
func NewStack(limit int) *Stack {
	return &Stack{limit: max(limit, 1), entries: make(index, 16)}
}

// reserve spares the garbage of growing. Memory is resident only once it is used.
func (s *Stack) reserve() {
	s.keys, s.stamps, s.owners = make([]uint64, 0, s.limit), make([]uint32, 0, s.limit), make([]uint32, 0, 64*stampWords(s.limit))
}

func stampWords(keys int) int { return keys/32 + 16 }

// Use returns key's position and makes it the newest. An absent key joins only if admit is set.
func (s *Stack) Use(key uint64, admit bool) int64 {
	if n := len(s.owners); n > 0 && s.keys[s.owners[n-1]] == key {
		return 1
	}
	position := int64(absent)
	entry, known := s.entries.find(key, s.keys)
	switch {
	case known:
		position = int64(len(s.keys) - s.liveBelow(s.stamps[entry]))
		s.flip(s.stamps[entry], -1)
	case !admit:
		return absent
	case len(s.keys) < s.limit:
		entry = uint32(len(s.keys))
		s.keys, s.stamps = append(s.keys, key), append(s.stamps, 0)
		s.entries.add(entry, s.keys)
	default:
		entry = s.dropOldest()
		s.keys[entry] = key
		s.entries.add(entry, s.keys)
	}
	if len(s.owners) == 64*len(s.live) {
		s.renumber()
	}
	s.stamps[entry] = uint32(len(s.owners))
	s.owners = append(s.owners, entry)
	s.flip(s.stamps[entry], 1)
	return position
}

func (s *Stack) isLive(stamp int) bool { return s.live[stamp/64]>>(stamp%64)&1 != 0 }

func (s *Stack) dropOldest() (entry uint32) {
	for !s.isLive(s.oldest) {
		s.oldest++
	}
	entry = s.owners[s.oldest]
	s.flip(uint32(s.oldest), -1)
	s.entries.remove(s.keys[entry], s.keys)
	return entry
}

func (s *Stack) flip(stamp uint32, change int32) {
	s.live[stamp/64] ^= 1 << (stamp % 64)
	for i := int(stamp/64) + 1; i < len(s.tree); i += i & -i {
		s.tree[i] += change
	}
}

func (s *Stack) liveBelow(stamp uint32) int {
	count := bits.OnesCount64(s.live[stamp/64] & (1<<(stamp%64) - 1))
	for i := int(stamp / 64); i > 0; i -= i & -i {
		count += int(s.tree[i])
	}
	return count
}

// renumber packs the live stamps, and leaves room for as many again.
func (s *Stack) renumber() {
	kept := s.owners[:0]
	for stamp, entry := range s.owners {
		if s.isLive(stamp) {
			s.stamps[entry] = uint32(len(kept))
			kept = append(kept, entry)
		}
	}
	words := stampWords(len(kept))
	s.owners, s.oldest = kept, 0
	s.live, s.tree = make([]uint64, words), make([]int32, words+1)
	liveBefore := func(word int) int { return min(len(kept), 64*word) }
	for i := 1; i <= words; i++ {
		s.live[i-1] = 1<<(liveBefore(i)-liveBefore(i-1)) - 1
		s.tree[i] = int32(liveBefore(i) - liveBefore(i-i&-i))
	}
}
