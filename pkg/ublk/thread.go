package ublk

import (
	"context"
	"os"
	"strings"

	"golang.org/x/sys/unix"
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
