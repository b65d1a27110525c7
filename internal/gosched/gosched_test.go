package gosched

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// While a goroutine is busy, the monitor sleeps in nanosleep. The runtime's other threads use futex or epoll.
func TestTheSecondThreadIsTheMonitor(t *testing.T) {
	thread, err := monitorThread()
	if err != nil {
		t.Fatal(err)
	}
	const wanted = 20 // sightings in a row
	for looks, streak := 0, 0; streak < wanted; looks++ {
		call, err := os.ReadFile("/proc/self/task/" + thread + "/syscall")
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

func TestOnlyTheMonitorIsRelaxed(t *testing.T) {
	if err := RelaxMonitor(); errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	monitor, _ := monitorThread()
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		slack, _ := os.ReadFile("/proc/" + thread.Name() + "/timerslack_ns")
		relaxed := strings.TrimSpace(string(slack)) == strconv.FormatInt(monitorSlack.Nanoseconds(), 10)
		if relaxed != (thread.Name() == monitor) {
			t.Errorf("thread %s has a slack of %s, and the monitor is %s", thread.Name(), slack, monitor)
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
