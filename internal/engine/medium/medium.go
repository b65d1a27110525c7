// Package medium has what the engine needs to know of any device, disk or SSD.
package medium

import (
	"io"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/base/invariant"
)

// Device is described by its public name, cache.Device.
type Device interface {
	io.ReaderAt
	io.WriterAt
	// Flush makes durable every write that has returned.
	Flush() error
	Size() int64
	SectorSize() int
}

// IsFile reports a device that other programs can write to at any time.
func IsFile(dev Device) bool {
	asked, ok := dev.(interface{ IsFile() bool })
	return ok && asked.IsFile()
}

// Present fails once a device is deleted, replaced or cut short. Such a file goes on taking writes
// and flushes without an error, so only asking shows that the data is going nowhere.
func Present(dev Device) error {
	if asked, ok := dev.(interface{ Present() error }); ok {
		return asked.Present()
	}
	return nil
}

// SurelyPresent never blocks, and so is false for every file.
func SurelyPresent(dev Device) bool { return !IsFile(dev) && Present(dev) == nil }

// Backlog counts changes to a device, and how many of them are durable.
type Backlog struct{ made, durable atomic.Uint64 }

// Add counts a change.
func (b *Backlog) Add() { b.made.Add(1) }

// Count is the changes so far. Read it before a flush, and pass it to CatchUp afterwards.
func (b *Backlog) Count() uint64 { return b.made.Load() }

// Covers reports whether the first so many changes are durable.
func (b *Backlog) Covers(count uint64) bool { return b.durable.Load() >= count }

// Behind reports whether a change is not yet durable.
func (b *Backlog) Behind() bool { return b.durable.Load() < b.made.Load() }

// CatchUp notes that the first so many changes are durable.
func (b *Backlog) CatchUp(count uint64) {
	invariant.Holds(!invariant.On || count <= b.Count(), "only a change that was made can be durable")
	for old := b.durable.Load(); old < count && !b.durable.CompareAndSwap(old, count); {
		old = b.durable.Load()
	}
}

// Traffic counts a device's bytes.
type Traffic struct{ Read, Written atomic.Int64 }

// Of returns the device, with its reads and writes counted.
func (t *Traffic) Of(dev Device) Device { return counted{dev, t} }

type counted struct {
	Device
	total *Traffic
}

func (d counted) ReadAt(p []byte, offset int64) (int, error) {
	d.total.Read.Add(int64(len(p)))
	return d.Device.ReadAt(p, offset)
}

func (d counted) WriteAt(p []byte, offset int64) (int, error) {
	d.total.Written.Add(int64(len(p)))
	return d.Device.WriteAt(p, offset)
}
