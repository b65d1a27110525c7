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

	// tail has the number on the device, and below it the checksum, of the last block that is durable.
	tail    atomic.Uint64
	written uint64 // likewise, of the last that was written
}

// NewWriter continues a journal that was read up to last. Restart comes first: a torn commit may
// follow last, and nothing is ever appended behind one.
func NewWriter(dev Device, s *Superblock, last Position) *Writer {
	return &Writer{Super: *s, dev: dev, at: last, used: s.Geometry.HalfBlocks, buf: s.Geometry.transferBuffer()}
}

// Overwritten reports whether the device no longer has our last commit. It is safe at any time, but
// may be wrong if commits are made meanwhile.
func (w *Writer) Overwritten() bool {
	tail, pair := w.tail.Load(), Buffer(pairSize)
	if _, err := w.dev.ReadAt(pair, int64(tail>>32)*blockSize); tail == 0 || err != nil {
		return false
	}
	return binary.LittleEndian.Uint32(pair) != uint32(tail) && binary.LittleEndian.Uint32(pair[blockSize:]) != uint32(tail)
}

// durable passes on the outcome of making the last write durable.
func (w *Writer) durable(err error) error {
	if err == nil {
		w.tail.Store(w.written)
	}
	return err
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
		return w.durable(w.write(b, durable.WriteDurableAt))
	}
	if err := w.write(b, w.plainWrite); err != nil {
		return err
	}
	return w.durable(w.dev.Flush())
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
	if err := w.durable(w.dev.Flush()); err != nil {
		return err
	}
	w.Super.First, w.Super.Stopped, w.Super.Void = w.at, nil, nil
	if stopping {
		w.Super.Stopped = new(w.at)
	}
	return writeSuperblock(w.dev, &w.Super)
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
		last := w.Super.Geometry.halfStart(w.Super.Half) + (w.used-1)*pairSize
		w.written = uint64(last/blockSize)<<32 | uint64(binary.LittleEndian.Uint32(w.buf[(len(payloads)-1)*pairSize:]))
	}
	return nil
}
