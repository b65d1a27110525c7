package journal

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
)

// label returns the device's first block, which makes other programs see that the device is in use.
//
// libblkid knows no signature of ours, so it is that of an external ext4 journal. That kind has a name and a
// UUID, and nothing mounts or assembles it. Its size is zero, so ext4's own tools won't use it either.
// Nothing here reads it: a cache opens without.
func label(cacheID string) []byte {
	const (
		start                                        = 1024
		logBlockSize, signature, revision            = 0x18, 0x38, 0x4c
		incompatibleFeatures, uuid, name             = 0x60, 0x68, 0x78
		extSignature, dynamicRevision, journalDevice = 0xef53, 1, 0x8
	)
	block := make([]byte, blockSize)
	copy(block, "This is the cache of ssdcached. It may hold data that its disks lack: see 'ssdcached status'.\n")
	ext := block[start:]
	binary.LittleEndian.PutUint32(ext[logBlockSize:], 2)
	binary.LittleEndian.PutUint16(ext[signature:], extSignature)
	binary.LittleEndian.PutUint32(ext[revision:], dynamicRevision)
	binary.LittleEndian.PutUint32(ext[incompatibleFeatures:], journalDevice)
	id, _ := hex.DecodeString(cacheID) // it is only shown
	copy(ext[uuid:name], id)
	copy(ext[name:], "ssdcached")
	return block
}

// head is the device's first block, or zeros if that can't be read.
type head []byte

func readHead(dev Device) head {
	block := Buffer(blockSize)
	if _, err := dev.ReadAt(block, 0); err != nil {
		clear(block)
	}
	return block
}

// superblockOffsets says where the two copies are. Format 1 has the first where the label now is, and it stays there until relabel.
func (h head) superblockOffsets() [2]int64 {
	if bytes.HasPrefix(h, []byte(magic)) {
		return [...]int64{0, secondSuperblock}
	}
	return [...]int64{firstSuperblock, secondSuperblock}
}

// relabel writes the label if the device lacks it. Both copies must durably be super, so the second stands in if the first is torn.
func (h head) relabel(dev Device, cacheID string, super []byte) error {
	want := label(cacheID)
	if bytes.Equal(h, want) {
		return nil
	}
	if h.superblockOffsets()[0] != firstSuperblock {
		if _, err := dev.WriteAt(super, firstSuperblock); err != nil {
			return err
		}
	}
	padded := Buffer(firstSuperblock) // over all of the old copy
	copy(padded, want)
	if _, err := dev.WriteAt(padded, 0); err != nil {
		return err
	}
	return dev.Flush()
}
