package gosched

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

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
