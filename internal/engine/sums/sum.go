// Package sums keeps a checksum for each block of the cache: all of them on the SSD, and a bounded share in memory.
package sums

import (
	"github.com/cespare/xxhash/v2"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Sum is the checksum of a block.
type Sum uint32

// Address names a block of a volume. Its sum depends on it, so the bytes of another place fail too.
type Address uint64

// AddressOf takes the offset of the block in its volume.
func AddressOf(volume setmap.VolumeID, offset int64) Address {
	return Address(volume)<<48 | Address(offset/setmap.BlockSize)
}

// Sum allocates nothing.
func (a Address) Sum(block []byte) Sum {
	var digest xxhash.Digest
	digest.ResetWithSeed(uint64(a))
	_, _ = digest.Write(block) // it never fails
	return Sum(digest.Sum64())
}

// Unknown stands in for the sum of a block that is to be taken as it is found. It is no constant, as a
// page that the SSD has blanked must not pass for that.
func (a Address) Unknown() Sum { return Sum((uint64(a)+1)*0x9e3779b97f4a7c15>>32) | 1 }
