package gosched

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// While a goroutine is busy, the monitor sleeps in nanosleep. The runtime's other threads use futex or epoll.
func TestTheSecondThreadIsTheMonitor(t *testing.T) {
	threads, err := threadsByAge()
	if err != nil {
		t.Fatal(err)
	}
	thread := threads[monitorRank]
	const wanted = 20 // sightings in a row
	for looks, streak := 0, 0; streak < wanted; looks++ {
		call, err := os.ReadFile(threadDir + "/" + thread + "/syscall")
		if err != nil {
			t.Skip(err)
		}
		if number, _, asleep := strings.Cut(string(call), " "); number == strconv.Itoa(unix.SYS_NANOSLEEP) {
			streak++
		} else if asleep {
			streak = 0
		}
		if looks > 200_000 {
			t.Fatalf("thread %s does not behave like the monitor: it is in %s", thread, call)
		}
	}
}

func relaxedThreads() []string {
	threads, _ := threadsByAge()
	return slices.DeleteFunc(threads, func(thread string) bool {
		slack, _ := os.ReadFile(slackFile(thread))
		return strings.TrimSpace(string(slack)) != strconv.FormatInt(monitorSlack.Nanoseconds(), 10)
	})
}

// startHeir adds a thread with the monitor's slack, as the monitor would.
func startHeir(t *testing.T) {
	before, _ := threadsByAge()
	for {
		occupied := make(chan string)
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			occupied <- strconv.Itoa(unix.Gettid())
			<-t.Context().Done()
		}()
		if thread := <-occupied; !slices.Contains(before, thread) {
			if err := setSlack(thread, monitorSlack); err != nil {
				t.Fatal(err)
			}
			return
		}
	}
}

func TestOnlyTheMonitorStaysRelaxed(t *testing.T) {
	monitor, err := RelaxMonitor()
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	threads, _ := threadsByAge()
	for range 3 {
		startHeir(t)
		monitor.Tend()
		if relaxed := relaxedThreads(); !slices.Equal(relaxed, []string{threads[monitorRank]}) {
			t.Errorf("threads %v are relaxed, and the monitor is %s", relaxed, threads[monitorRank])
		}
	}
}

func TestABlockedTransferKeepsItsBufferThroughCollections(t *testing.T) {
	var pipe [2]int
	if err := unix.Pipe(pipe[:]); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pipe[0])
	defer unix.Close(pipe[1])
	got := make(chan string)
	go func() {
		var onStack [5]byte
		vector := unix.Iovec{Base: &onStack[0]}
		vector.SetLen(len(onStack))
		for errno := unix.EINTR; errno == unix.EINTR; {
			_, errno = Transfer(unix.SYS_PREADV2, pipe[0], &vector, -1, 0)
		}
		got <- string(onStack[:])
	}()
	for range 5 {
		runtime.GC()
	}
	if _, err := unix.Write(pipe[1], []byte("whole")); err != nil {
		t.Fatal(err)
	}
	if text := <-got; text != "whole" {
		t.Errorf("read %q", text)
	}
}
