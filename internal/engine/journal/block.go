package journal

import (
	"encoding/binary"
	"hash/crc32"
)

const (
	blockHeader  = 40
	payloadSize  = blockSize - blockHeader
	lengthPrefix = 2
)

// Batch collects the records of one commit. No record crosses a block, so each block can be read alone.
type Batch struct {
	payloads [][]byte
	frees    bool
}

// Add appends a record.
func (b *Batch) Add(record []byte) {
	last := len(b.payloads) - 1
	if last < 0 || len(b.payloads[last])+lengthPrefix+len(record) > payloadSize {
		if last++; last == 0 && cap(b.payloads) > 0 {
			b.payloads = b.payloads[:1]
		} else {
			b.payloads = append(b.payloads, make([]byte, 0, payloadSize))
		}
	}
	b.payloads[last] = append(binary.LittleEndian.AppendUint16(b.payloads[last], uint16(len(record))), record...)
	b.frees = b.frees || Kind(record[0]) == KindFree
}

// Empty reports whether the batch has no record.
func (b *Batch) Empty() bool { return len(b.payloads) == 0 }

// Reset empties the batch. It keeps one block of memory, which is what most commits need.
func (b *Batch) Reset() {
	if !b.Empty() {
		b.payloads[0] = b.payloads[0][:0]
		clear(b.payloads[1:])
	}
	b.payloads, b.frees = b.payloads[:0], false
}

// block is one journal block: number index of the count that make up a commit.
type block struct {
	epoch        uint64
	at           Position
	index, count uint32
	payload      []byte
}

func (b block) encode(raw []byte) {
	binary.LittleEndian.PutUint32(raw[4:], uint32(len(b.payload)))
	binary.LittleEndian.PutUint64(raw[8:], b.epoch)
	binary.LittleEndian.PutUint64(raw[16:], b.at.Commit)
	binary.LittleEndian.PutUint64(raw[24:], b.at.Frees)
	binary.LittleEndian.PutUint32(raw[32:], b.index)
	binary.LittleEndian.PutUint32(raw[36:], b.count)
	end := blockHeader + copy(raw[blockHeader:blockSize], b.payload)
	clear(raw[end:blockSize])
	binary.LittleEndian.PutUint32(raw, crc32.Checksum(raw[4:end], castagnoli))
}

func decodeBlock(raw []byte, epoch uint64) (block, bool) {
	length := binary.LittleEndian.Uint32(raw[4:])
	if binary.LittleEndian.Uint64(raw[8:]) != epoch || length > payloadSize ||
		crc32.Checksum(raw[4:blockHeader+length], castagnoli) != binary.LittleEndian.Uint32(raw) {
		return block{}, false
	}
	return block{
		epoch:   epoch,
		at:      Position{binary.LittleEndian.Uint64(raw[16:]), binary.LittleEndian.Uint64(raw[24:])},
		index:   binary.LittleEndian.Uint32(raw[32:]),
		count:   binary.LittleEndian.Uint32(raw[36:]),
		payload: raw[blockHeader : blockHeader+length],
	}, true
}

func eachRecord(payload []byte, visit func(record []byte) error) error {
	for len(payload) > 0 {
		if len(payload) <= lengthPrefix {
			return errBadRecord
		}
		end := lengthPrefix + int(binary.LittleEndian.Uint16(payload))
		if end == lengthPrefix || end > len(payload) {
			return errBadRecord
		}
		if err := visit(payload[lengthPrefix:end]); err != nil {
			return err
		}
		payload = payload[end:]
	}
	return nil
}
