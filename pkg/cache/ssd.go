package cache

import (
	"sync"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

var chunks = sync.Pool{New: func() any { return (*[chunkSize]byte)(journal.Buffer(chunkSize)) }}

func borrowChunk() *[chunkSize]byte { return chunks.Get().(*[chunkSize]byte) }

type traffic struct{ read, written atomic.Int64 }

// countedDevice adds the bytes that it moves to a total.
type countedDevice struct {
	Device
	total *traffic
}

type durableWriter interface {
	WriteDurableAt(p []byte, offset int64) error
}

type countedDurableDevice struct {
	countedDevice
	durable durableWriter
}

func counted(dev Device, total *traffic) Device {
	if durable, ok := dev.(durableWriter); ok {
		return countedDurableDevice{countedDevice{dev, total}, durable}
	}
	return countedDevice{dev, total}
}

func (d countedDevice) ReadAt(p []byte, offset int64) (int, error) {
	d.total.read.Add(int64(len(p)))
	return d.Device.ReadAt(p, offset)
}

func (d countedDevice) WriteAt(p []byte, offset int64) (int, error) {
	d.total.written.Add(int64(len(p)))
	return d.Device.WriteAt(p, offset)
}

func (d countedDurableDevice) WriteDurableAt(p []byte, offset int64) error {
	d.total.written.Add(int64(len(p)))
	return d.durable.WriteDurableAt(p, offset)
}

// fitsSSD reports whether the SSD can take an extent as it is. Its sectors may be larger than the disk's.
func (c *Cache) fitsSSD(e extent) bool { return (e.start|e.end)&(c.ssdSector-1) == 0 }

func (c *Cache) readSlot(slot setmap.Slot, p []byte, start int64) error {
	e := extent{start, start + int64(len(p))}
	if c.cutOff(slot, e) {
		return errCutOff
	}
	if c.fitsSSD(e) {
		_, err := c.ssd.ReadAt(p, c.geometry.SlotOffset(slot)+start)
		return err
	}
	chunk, whole := borrowChunk(), bytesOf(e.blocks())
	defer chunks.Put(chunk)
	err := c.readSlot(slot, chunk[:whole.length()], whole.start)
	copy(p, e.of(chunk[:], whole.start))
	return err
}

// writeSlot reads and rewrites whole blocks for an extent that does not fit, so that needs them to itself.
func (c *Cache) writeSlot(slot setmap.Slot, p []byte, start int64) error {
	e := extent{start, start + int64(len(p))}
	if c.fitsSSD(e) {
		_, err := c.ssd.WriteAt(p, c.geometry.SlotOffset(slot)+start)
		return err
	}
	chunk, whole := borrowChunk(), bytesOf(e.blocks())
	defer chunks.Put(chunk)
	if err := c.readSlot(slot, chunk[:whole.length()], whole.start); err != nil {
		return err
	}
	copy(e.of(chunk[:], whole.start), p)
	return c.writeSlot(slot, chunk[:whole.length()], whole.start)
}
