// Package await has the ways in which background workers wait.
package await

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Signal wakes one worker, which receives from it.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks. Raising a signal twice is the same as raising it once.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Pause waits for a time, or returns the error of a context that ends first.
func Pause(ctx context.Context, length time.Duration) error {
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Lock is a mutex that may be held across I/O. Unlike a sync.Mutex, it lets a test's fake clock
// advance while goroutines wait for it.
type Lock chan struct{}

// NewLock returns a lock that is free.
func NewLock() Lock { return make(Lock, 1) }

// Lock waits until the lock is free.
func (l Lock) Lock() { l <- struct{}{} }

// Unlock may be called by another goroutine than the one that locked.
func (l Lock) Unlock() { <-l }

// NewLimit returns a lock that so many can hold at once.
func NewLimit(holders int) Lock { return make(Lock, holders) }

// TryLock takes the lock only if it is free.
func (l Lock) TryLock() bool {
	select {
	case l <- struct{}{}:
		return true
	default:
		return false
	}
}

// LockUnless is Lock, but gives up when ctx ends.
func (l Lock) LockUnless(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case l <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Bell wakes a worker that then keeps looking for work by itself, until it clears Looking.
type Bell struct {
	Signal
	Looking atomic.Bool
}

// Ring costs one atomic load while the worker is looking.
func (b *Bell) Ring() {
	if !b.Looking.Load() && !b.Looking.Swap(true) {
		b.Raise()
	}
}

// Broadcast wakes many goroutines at once.
type Broadcast struct {
	mu      sync.Mutex
	waiting chan struct{}
}

// Next returns a channel that the next Fire closes.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting == nil {
		b.waiting = make(chan struct{})
	}
	return b.waiting
}

// Fire wakes all who have called Next.
func (b *Broadcast) Fire() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.waiting != nil {
		close(b.waiting)
		b.waiting = nil
	}
}
