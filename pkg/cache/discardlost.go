package cache

import (
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

// zeroLost writes zeros over the unreadable dirty blocks that a discard covers whole, as they would fail every
// write-back. Dropping them would bring the disk's older bytes back. It wakes no disk: what it can't write stays lost.
func (v *Volume) zeroLost(offset, end int64) {
	if len(v.sets.Losses.Places()) == 0 { // spares a sound cache the reading
		return
	}
	if end < v.sets.Size() {
		end &^= slots.BlockSize - 1
	}
	for dirty := range v.sets.DirtyParts((offset+slots.BlockSize-1)&^(slots.BlockSize-1), end) {
		var lost []int64
		v.sets.Examine(dirty, func(p slots.Piece, _ bool, _ error) { lost = append(lost, v.sets.DiskOffset(p)&^(slots.BlockSize-1)) })
		for _, at := range lost {
			for _, p := range v.sets.Pieces(at, min(slots.BlockSize, end-at)) {
				v.zeroWithoutWaking(p)
			}
		}
	}
}

func (v *Volume) zeroWithoutWaking(p slots.Piece) {
	zeroes := slots.Zeroes[:p.Length()]
	if v.absorb(p, zeroes) {
		return
	}
	if disk := v.disk.Connection(); disk != nil && disk.Power.Borrow() {
		defer disk.Power.Release(false)
		_, _ = v.writeAround(payload{p, zeroes, true}) // a discard is a hint, and the loss is still reported
	}
}
