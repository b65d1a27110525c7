package suspend

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/gosched"
)

// servedFiles are those whose holder must run on: a sync may wait for it, or the machine be reset without it.
var servedFiles = []string{"/dev/fuse", "/dev/ublkc", "/dev/watchdog"}

// pause keeps the machine's processes stopped. Like the kernel's freezer, it sends them no signal.
type pause struct {
	sleeper int
	rounds  chan chan<- int
	seized  sync.Map // the ids of threads
}

// startPause pauses nobody yet. All go on when ctx ends.
func startPause(ctx context.Context, sleeper int) *pause {
	p := &pause{sleeper: sleeper, rounds: make(chan chan<- int)}
	over := make(chan struct{})
	gosched.OnOwnThread(func() { // its end is what detaches
		defer close(over)
		for {
			select {
			case added := <-p.rounds:
				added <- p.seizeAll()
			case <-ctx.Done():
				return
			}
		}
	})
	go p.reapUntil(over)
	return p
}

// extend pauses the threads that are not yet, and counts them.
func (p *pause) extend(ctx context.Context) (int, error) {
	added := make(chan int, 1)
	select {
	case p.rounds <- added:
	case <-ctx.Done():
	}
	select {
	case n := <-added:
		return n, nil
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

func (p *pause) seizeAll() (added int) {
	for _, process := range numbersIn("/proc") {
		for _, thread := range threadsToPause(process) {
			// One that has a debugger, or has just ended, is left to the kernel.
			if _, done := p.seized.Load(thread); !done && thread != p.sleeper && seize(thread, 0) == nil {
				p.seized.Store(thread, nil)
				added++
			}
		}
	}
	return added
}

// reapUntil collects seized threads that have died. An exec waits for that, and seize for the exec.
func (p *pause) reapUntil(over <-chan struct{}) {
	for {
		select {
		case <-over:
			return
		case <-time.After(time.Second):
		}
		for key := range p.seized.Range {
			// Waiting for a living one would swallow the signal that it has stopped for.
			if thread := key.(int); statusOf(thread).dead {
				_, _ = unix.Wait4(thread, nil, unix.WALL|unix.WNOHANG, nil)
			}
		}
	}
}

// threadsToPause spares init, which feeds the hardware watchdog, and whatever serves storage.
func threadsToPause(process int) []int {
	if s := statusOf(process); process == 1 || process == os.Getpid() || s.kernel || s.flusher {
		return nil
	}
	for _, link := range descriptors(process) {
		target, _ := os.Readlink(link)
		if slices.ContainsFunc(servedFiles, func(file string) bool { return strings.HasPrefix(target, file) }) {
			return nil
		}
	}
	return numbersIn("/proc/" + strconv.Itoa(process) + "/task")
}
