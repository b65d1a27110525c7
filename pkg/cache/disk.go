package cache

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/handover"
)

const (
	// diskDepth bounds the threads that one disk can hold up.
	diskDepth = 32
	// fillDepth bounds the buffers that one volume's fills hold.
	fillDepth = 8
	// A disk that has been quiet for this long may be spinning up, when some controllers report errors.
	mayHaveStopped = 30 * time.Second
)

var (
	spinUpRetries = []time.Duration{100 * time.Millisecond, 500 * time.Millisecond, 2 * time.Second, 8 * time.Second, 20 * time.Second}
	usualRetries  = spinUpRetries[:1]
)

// link is a volume's way to its disk.
type link struct {
	connection  atomic.Pointer[connection]
	queue       turn
	fillBuffers turn
	flushLock   turn
	demands     atomic.Int32              // uses that a request waits for
	upsets      atomic.Uint64             // times that the disk may have dropped its volatile cache
	lastAnswer  atomic.Pointer[time.Time] // when a request last ended for good; nil after standby
	failing     atomic.Bool               // its last request failed for good
	diskBytes   traffic
}

func (l *link) init() {
	l.queue, l.fillBuffers, l.flushLock = make(turn, diskDepth), make(turn, fillDepth), newTurn()
}

type connection struct {
	Device
	power     Power
	onLost    func(error) // or nil
	onSealed  func()      // or nil
	noDiscard atomic.Bool
}

// diskUse is the right to send requests to a disk that is up.
type diskUse struct {
	v *Volume
	*connection
}

// withDisk runs body as a need of the disk, which wakes it.
func (v *Volume) withDisk(reason string, offset, length int64, body func(*diskUse) error) error {
	conn := v.connection.Load()
	if conn == nil {
		return ErrOffline
	}
	v.demands.Add(1)
	defer v.demands.Add(-1)
	conn.power.Need(reason, offset, length)
	defer conn.power.Release(true)
	err := body(&diskUse{v, conn})
	v.c.callAttention()
	return err
}

// borrowDisk returns the disk if it is up anyway. The caller must release it.
func (v *Volume) borrowDisk() *diskUse {
	if conn := v.connection.Load(); conn != nil && conn.power.Borrow() {
		return &diskUse{v, conn}
	}
	return nil
}

func (d *diskUse) release() { d.power.Release(false) }

// request sends one request, and again after each of the pauses if it fails.
func (d *diskUse) request(pauses []time.Duration, send func() error) error {
	v := d.v
	if v.Resting() {
		v.c.handover.Set(v.id, handover.Resting, false)
	}
	for {
		v.queue.take()
		err := send()
		v.queue.give()
		switch {
		case err == nil:
			v.lastAnswer.Store(new(time.Now()))
			v.failing.Store(false)
			return nil
		case errors.Is(err, errors.ErrUnsupported):
			return err
		}
		v.counters.diskErrors.Add(1)
		if len(pauses) == 0 || v.connection.Load() != d.connection || await.Pause(v.c.life, pauses[0]) != nil {
			return err
		}
		pauses = pauses[1:]
	}
}

// insist is request with as much patience as the disk deserves: much if it may be spinning up, and
// none if that has been tried in vain.
func (d *diskUse) insist(verb string, offset int64, send func() error) error {
	v, pauses := d.v, usualRetries
	if last := v.lastAnswer.Load(); last == nil || time.Since(*last) > mayHaveStopped {
		pauses = spinUpRetries
	} else if v.failing.Load() {
		pauses = nil
	}
	err := d.request(pauses, send)
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		if v.lastAnswer.Store(new(time.Now())); !v.failing.Swap(true) {
			v.c.log.Error("the disk failed a request", "volume", v.Info().Name, "request", verb, "offset", offset, "error", err)
		}
		return fmt.Errorf("%s the disk at offset %d: %w", verb, offset, err)
	}
	return err
}

func (d *diskUse) reader(p []byte, offset int64) func() error {
	return func() error {
		d.v.diskBytes.read.Add(int64(len(p)))
		_, err := d.ReadAt(p, offset)
		return err
	}
}

func (d *diskUse) read(p []byte, offset int64) error {
	return d.insist("reading", offset, d.reader(p, offset))
}

func (d *diskUse) readOnce(p []byte, offset int64) error { return d.request(nil, d.reader(p, offset)) }

// change leaves p's bytes on the disk, through send.
func (d *diskUse) change(p []byte, offset int64, send func(p []byte, offset int64) error) error {
	if err := d.check(); err != nil {
		return err
	}
	return d.unlessChanged(d.v.watch.Write(watchedDisk{d}, p, offset, send))
}

func (d *diskUse) write(p []byte, offset int64) error { return d.change(p, offset, d.writeDevice) }

func (d *diskUse) writeDevice(p []byte, offset int64) error {
	return d.insist("writing", offset, func() error {
		d.v.diskBytes.written.Add(int64(len(p)))
		_, err := d.WriteAt(p, offset)
		return err
	})
}

// zero takes at most a chunk.
func (d *diskUse) zero(offset, length int64) error {
	return d.change(zeroes[:length], offset, func(p []byte, offset int64) error {
		if zeroer, ok := d.Device.(interface {
			Zero(offset, length int64) error
		}); ok {
			err := d.insist("zeroing", offset, func() error { return zeroer.Zero(offset, int64(len(p))) })
			if !errors.Is(err, errors.ErrUnsupported) {
				return err
			}
		}
		return d.writeDevice(p, offset)
	})
}

type discarder interface {
	Discard(offset, length int64) error
}

func (d *diskUse) canDiscard() bool {
	_, ok := d.Device.(discarder)
	return ok && !d.noDiscard.Load()
}

func (d *diskUse) discard(offset, length int64) error {
	err := d.v.watch.Discard(watchedDisk{d}, backing.Span{Offset: offset, Length: length}, func() error {
		return d.request(nil, func() error { return d.Device.(discarder).Discard(offset, length) })
	})
	if errors.Is(err, errors.ErrUnsupported) {
		d.noDiscard.Store(true)
	} else {
		d.v.ahead.written.Add(1)
	}
	return d.unlessChanged(err)
}

// bypass runs a write that the cache will not hold as dirty, so that the volume's next flush has to reach the disk.
func (d *diskUse) bypass(send func(*diskUse) error) error {
	v, upsets := d.v, d.v.upsets.Load()
	v.beforeBypass()
	err := send(d)
	// Even a failed write may have changed something.
	v.bypassMu.Lock()
	v.ahead.written.Add(1)
	v.bypassed.written.Add(1)
	v.c.handover.Set(v.id, handover.Bypassed, true)
	v.bypassMu.Unlock()
	if err == nil && v.upsets.Load() != upsets {
		v.failFlushes()
	}
	return err
}

func (d *diskUse) flush() error { return d.unlessChanged(d.v.watch.Flush(watchedDisk{d})) }

// flushDevice is never repeated: a second one can succeed although the first lost the data.
func (d *diskUse) flushDevice() error {
	v := d.v
	v.flushLock.take() // so that a failure is known before any flush that overlapped it reports success
	defer v.flushLock.give()
	v.bypassMu.Lock()
	bypassed, ahead := v.bypassed.written.Load(), v.ahead.written.Load()
	v.bypassMu.Unlock()
	if err := cmp.Or(d.request(nil, d.Flush), d.check()); err != nil {
		v.upset()
		return fmt.Errorf("flushing the disk: %w", err)
	}
	v.bypassMu.Lock()
	defer v.bypassMu.Unlock()
	v.bypassed.catchUp(bypassed)
	v.ahead.catchUp(ahead)
	v.c.handover.Set(v.id, handover.Bypassed, v.bypassed.behind())
	return nil
}

// upset notes that the disk may have lost its unflushed writes.
func (v *Volume) upset() {
	v.upsets.Add(1)
	if v.bypassed.behind() {
		v.failFlushes()
	}
	if v.ahead.behind() {
		v.forgetOpenSets()
	}
}
