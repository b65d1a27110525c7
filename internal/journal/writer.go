package journal

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"sync/atomic"
)

const pairsPerTransfer = 128

func (g Geometry) transferBuffer() []byte {
	return Buffer(int(min(g.HalfBlocks, pairsPerTransfer)) * pairSize)
}

// Writer appends to the journal. It is not safe for concurrent use, and is spent after an error.
type Writer struct {
	// Super is written by the next Restart.
	Super Superblock

	dev  Device
	at   Position
	used int64 // blocks of the live half
	buf  []byte

	// The epoch in the device's superblock is one of these. They differ after a Restart that failed.
	stored, next atomic.Uint64
	checked      atomic.Uint64 // the checksum of the last superblock that was found to be ours
}

// NewWriter continues a journal that was read up to last. Restart comes first: a torn commit may
// follow last, and nothing is ever appended behind one.
func NewWriter(dev Device, s *Superblock, last Position) *Writer {
	w := &Writer{Super: *s, dev: dev, at: last, used: s.Geometry.HalfBlocks, buf: s.Geometry.transferBuffer()}
	w.stored.Store(s.Epoch)
	w.next.Store(s.Epoch)
	return w
}

// Overwritten reports whether the superblock is no longer ours. It is safe at any time, but may be
// wrong during a Restart.
func (w *Writer) Overwritten() bool {
	first := Buffer(blockSize)
	_, err := w.dev.ReadAt(first, superblockOffsets[0])
	checksum := uint64(binary.LittleEndian.Uint32(first[len(magic):])) | 1<<32
	if err == nil && w.checked.Load() == checksum {
		return false
	}
	s, _, err := ReadSuperblock(w.dev)
	ours := err == nil && (s.Epoch == w.stored.Load() || s.Epoch == w.next.Load())
	if ours {
		w.checked.Store(checksum)
	}
	return errors.Is(err, ErrNoCache) || err == nil && !ours
}

// Position returns the last commit.
func (w *Writer) Position() Position { return w.at }

// Fits reports whether Append has room for the batch.
func (w *Writer) Fits(b *Batch) bool { return w.HasRoom(len(b.payloads)) }

// HasRoom reports whether the live half can take so many more blocks.
func (w *Writer) HasRoom(blocks int) bool { return w.used+int64(blocks) <= w.Super.Geometry.HalfBlocks }

// Append makes a commit durable. The data that it points at must be durable already.
func (w *Writer) Append(b *Batch) error {
	if durable, ok := w.dev.(interface{ WriteDurableAt([]byte, int64) error }); ok && len(b.payloads) <= pairsPerTransfer {
		return w.write(b, durable.WriteDurableAt)
	}
	if err := w.write(b, w.plainWrite); err != nil {
		return err
	}
	return w.dev.Flush()
}

// Restart opens the other half with a snapshot, which has at least one record, and makes that half
// the live one. It also makes all data durable. stopping says that nothing will follow.
func (w *Writer) Restart(snapshot *Batch, stopping bool) error {
	w.Super.Half, w.Super.Epoch, w.used = 1-w.Super.Half, rand.Uint64()|1, 0
	if !w.Fits(snapshot) {
		return errors.New("the snapshot is larger than half of the journal")
	}
	if err := w.write(snapshot, w.plainWrite); err != nil {
		return err
	}
	if err := w.dev.Flush(); err != nil {
		return err
	}
	w.Super.First, w.Super.Stopped, w.Super.Void = w.at, nil, nil
	if stopping {
		w.Super.Stopped = new(w.at)
	}
	w.next.Store(w.Super.Epoch)
	if err := writeSuperblock(w.dev, &w.Super); err != nil {
		return err
	}
	w.stored.Store(w.Super.Epoch)
	w.checked.Store(0)
	return nil
}

func (w *Writer) plainWrite(p []byte, offset int64) error {
	_, err := w.dev.WriteAt(p, offset)
	return err
}

func (w *Writer) write(b *Batch, transfer func([]byte, int64) error) error {
	if w.at.Commit++; b.frees {
		w.at.Frees++
	}
	next := block{epoch: w.Super.Epoch, at: w.at, count: uint32(len(b.payloads))}
	for payloads := range slices.Chunk(b.payloads, pairsPerTransfer) {
		for i, payload := range payloads {
			pair := w.buf[i*pairSize:][:pairSize]
			next.payload = payload
			next.encode(pair)
			copy(pair[blockSize:], pair[:blockSize])
			next.index++
		}
		if err := transfer(w.buf[:len(payloads)*pairSize], w.Super.Geometry.halfStart(w.Super.Half)+w.used*pairSize); err != nil {
			return err
		}
		w.used += int64(len(payloads))
	}
	return nil
}
