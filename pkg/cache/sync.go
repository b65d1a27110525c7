package cache

import (
	"context"
	"sync"
	"sync/atomic"
)

// turn is a lock that is held across I/O. Unlike a mutex it is fair, can be given up on, and lets a
// test's fake clock advance while goroutines wait for it.
type turn chan struct{}

func newTurn() turn  { return make(turn, 1) }
func (t turn) take() { t <- struct{}{} }
func (t turn) give() { <-t }

func (t turn) tryTake() bool {
	select {
	case t <- struct{}{}:
		return true
	default:
		return false
	}
}

func (t turn) takeUnless(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// broadcast wakes everyone who called next before it fired.
type broadcast struct {
	mu      sync.Mutex
	waiting chan struct{}
}

func (b *broadcast) next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting == nil {
		b.waiting = make(chan struct{})
	}
	return b.waiting
}

func (b *broadcast) fire() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting != nil {
		close(b.waiting)
		b.waiting = nil
	}
}

// backlog counts the writes that a device has taken, and how many of them a flush has covered.
type backlog struct{ written, flushed atomic.Uint64 }

func (b *backlog) behind() bool { return b.flushed.Load() < b.written.Load() }

func (b *backlog) catchUp(to uint64) {
	for old := b.flushed.Load(); old < to && !b.flushed.CompareAndSwap(old, to); {
		old = b.flushed.Load()
	}
}
