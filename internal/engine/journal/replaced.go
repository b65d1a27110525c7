package journal

import (
	"bytes"
	"fmt"
)

// HeadSize takes in both superblocks, and no data.
const HeadSize = journalStart

// Heir marks a cache that was made to take the place of an earlier one with the same id.
type Heir struct {
	// Opening is the count of openings that it was made with.
	Opening uint64 `json:"opening"`
	// Key is its own, and DeviceKey that by which the volumes' devices were known before it. Both are the daemon's.
	Key       string `json:"key"`
	DeviceKey string `json:"device_key"`
}

// ReplacedError is the ErrNoCache of a device whose cache has an heir, and is still to be erased.
type ReplacedError struct {
	ID string
	// By is where the heir was made.
	By string
	// Size is how much of the device the cache took.
	Size int64
}

func (e ReplacedError) Error() string {
	return fmt.Sprintf("its cache was replaced by the one on %s", e.By)
}

func (ReplacedError) Unwrap() error { return ErrNoCache }

// MarkReplaced ends a cache for good, whichever state directory it is later named with.
func MarkReplaced(dev Device, by string) error {
	s, _, err := ReadSuperblock(dev)
	if err != nil {
		return err
	}
	s.ReplacedBy = by
	return writeSuperblock(dev, s)
}

// LooksHalfMade reports whether a device begins as a format that a power cut has torn may leave it: with the label, or with zeros.
func LooksHalfMade(dev Device) bool {
	const sector = 512
	block := Buffer(blockSize)
	_, err := dev.ReadAt(block, 0)
	return err == nil && (bytes.Equal(block[:sector], label("")[:sector]) || [sector]byte(block) == [sector]byte{})
}
