package gosched

import (
	"cmp"
	"errors"
	"os"
	"strconv"
	"time"
)

// monitorSlack is how late each of the monitor's rounds may come. It bounds what an ordinary
// system call or a long computation can add to the wait for a processor, at two rounds.
const monitorSlack = 30 * time.Millisecond

// RelaxMonitor lets the kernel put off the rounds of the runtime's monitor thread. Otherwise that
// preempts each busy ublk queue every 10 ms, and wakes some sixty times in a row after each pause.
// It needs CAP_SYS_NICE, and suits only a process whose slow calls go through this package.
func RelaxMonitor() error {
	thread, err := monitorThread()
	if err != nil {
		return err
	}
	return os.WriteFile("/proc/"+thread+"/timerslack_ns", strconv.AppendInt(nil, monitorSlack.Nanoseconds(), 10), 0)
}

// monitorThread returns the id of the first thread that the runtime starts. The kernel lists threads
// by age, which their ids don't tell once they have wrapped round.
func monitorThread() (string, error) {
	threads, err := os.Open("/proc/self/task")
	if err != nil {
		return "", err
	}
	defer threads.Close()
	oldest, err := threads.Readdirnames(2)
	if len(oldest) < 2 {
		return "", cmp.Or(err, errors.New("the runtime has no monitor thread"))
	}
	return oldest[1], nil
}
