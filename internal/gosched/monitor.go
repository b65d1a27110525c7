package gosched

import (
	"errors"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// monitorSlack is how late each of the monitor's rounds may come. A goroutine that finds every
	// processor in an ordinary system call, or in a long computation, waits for up to two rounds.
	monitorSlack = 30 * time.Millisecond

	threadDir = "/proc/self/task"
	// monitorRank is the monitor's place by age: it is the first thread that the runtime starts.
	monitorRank = 1
)

// RelaxedMonitor is the runtime's monitor thread, whose rounds the kernel may put off. Otherwise it
// preempts each busy ublk queue every 10 ms, and wakes some sixty times in a row after each pause.
type RelaxedMonitor struct {
	usualSlack time.Duration
	tended     atomic.Uint64 // threads, as of the last Tend
}

// RelaxMonitor needs CAP_SYS_NICE, and suits only a process whose slow calls go through this package.
func RelaxMonitor() (*RelaxedMonitor, error) {
	usual, err := unix.PrctlRetInt(unix.PR_GET_TIMERSLACK, 0, 0, 0, 0)
	if err != nil {
		return nil, err
	}
	threads, err := threadsByAge()
	if err != nil {
		return nil, err
	}
	if err := setSlack(threads[monitorRank], monitorSlack); err != nil {
		return nil, err
	}
	return &RelaxedMonitor{usualSlack: time.Duration(usual)}, nil
}

// Tend takes the slack back from threads that the monitor has started, which inherit it and would
// hold up goroutines. Call it now and then while the process is busy. On nil it does nothing.
func (m *RelaxedMonitor) Tend() {
	const otherLinks = 2 // a link to the directory stands for each thread
	var dir unix.Stat_t
	if m == nil || unix.Stat(threadDir, &dir) != nil || uint64(dir.Nlink)-otherLinks == m.tended.Load() { //nolint:unconvert // narrower on arm64
		return
	}
	threads, _ := threadsByAge() // the next call tries again
	for rank, thread := range threads {
		if rank != monitorRank {
			_ = setSlack(thread, m.usualSlack) // it may have ended
		}
	}
	m.tended.Store(uint64(len(threads)))
}

// threadsByAge keeps the kernel's order, as ids don't tell the age once they have wrapped round.
func threadsByAge() ([]string, error) {
	dir, err := os.Open(threadDir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	threads, err := dir.Readdirnames(0)
	if err == nil && len(threads) <= monitorRank {
		return nil, errors.New("the runtime has no monitor thread")
	}
	return threads, err
}

func slackFile(thread string) string { return "/proc/" + thread + "/timerslack_ns" }

func setSlack(thread string, slack time.Duration) error {
	return os.WriteFile(slackFile(thread), strconv.AppendInt(nil, slack.Nanoseconds(), 10), 0)
}
