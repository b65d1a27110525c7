// Package await has the ways in which background workers wait.
package await

import (
	"context"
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
