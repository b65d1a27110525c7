package reuse

import "math/bits"

// index finds a key's place in a slice of keys. It takes a fifth of the memory of a Go map, which
// would put the daemon over its budget. It probes linearly, and each cell holds a place plus one.
type index []uint32

func (x index) home(key uint64) int {
	return int(key * 0x9e3779b97f4a7c15 >> (64 - bits.TrailingZeros(uint(len(x)))))
}

func (x index) after(cell int) int { return (cell + 1) & (len(x) - 1) }

// cellOf returns the cell that holds a key, or the empty one where it belongs.
func (x index) cellOf(key uint64, keys []uint64) int {
	cell := x.home(key)
	for x[cell] != 0 && keys[x[cell]-1] != key {
		cell = x.after(cell)
	}
	return cell
}

func (x index) find(key uint64, keys []uint64) (place uint32, ok bool) {
	held := x[x.cellOf(key, keys)]
	return held - 1, held != 0
}

// add notes the key at a place. It keeps at least half of the cells empty.
func (x *index) add(place uint32, keys []uint64) {
	if 2*len(keys) <= len(*x) {
		(*x)[x.cellOf(keys[place], keys)] = place + 1
		return
	}
	*x = make(index, 2*len(*x))
	for place := range keys {
		x.add(uint32(place), keys)
	}
}

// remove takes out a key that is present, and closes the gap.
func (x index) remove(key uint64, keys []uint64) {
	gap := x.cellOf(key, keys)
	for cell := x.after(gap); x[cell] != 0; cell = x.after(cell) {
		if mask := len(x) - 1; (cell-x.home(keys[x[cell]-1]))&mask >= (cell-gap)&mask {
			x[gap], gap = x[cell], cell
		}
	}
	x[gap] = 0
}
