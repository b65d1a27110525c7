package ublk

import (
	"context"
	"os"
	"runtime"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/gosched"
)

// signalsPreempt is what a briefWait relies on, or else it would hold up the garbage collector for good.
var signalsPreempt = !strings.Contains(os.Getenv("GODEBUG"), "asyncpreemptoff")

// senders returns the CPUs whose requests a queue gets, or none if the kernel won't say.
func (d *Device) senders(ctx context.Context, queue uint16) (cpus unix.CPUSet) {
	if d.send(ctx, cmdGetAffinity, uint64(queue), bytesOf(&cpus)) != nil {
		cpus.Zero()
	}
	return cpus
}

// keepOff keeps the calling thread off some CPUs, if that leaves it any. On the CPU of its sender, a
// queue's thread takes turns with it instead of working beside it.
func keepOff(cpus unix.CPUSet) {
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil {
		return
	}
	for word := range allowed {
		allowed[word] &^= cpus[word]
	}
	if allowed.Count() > 0 {
		_ = unix.SchedSetaffinity(0, &allowed) // it is only for speed
	}
}

// onOwnThread runs work in the background on a thread that ends with it. The kernel ties a ring's
// requests to their thread, and lets a queue be taken over only once its thread is gone.
func onOwnThread(work func()) { gosched.OnOwnThread(work) }

var processors sync.Mutex

func addProcessors(n int) {
	processors.Lock()
	defer processors.Unlock()
	runtime.GOMAXPROCS(max(1, runtime.GOMAXPROCS(0)+n))
}
