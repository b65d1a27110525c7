// Package gosched gives work a thread of its own.
package gosched

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// OnOwnThread runs work in the background on a thread that ends with it.
func OnOwnThread(work func()) {
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			work()
			return
		}
		// Go never ends the main thread. Occupy it until the work has found another.
		placed := make(chan struct{})
		OnOwnThread(func() {
			close(placed)
			work()
		})
		<-placed
		runtime.UnlockOSThread()
	}()
}
