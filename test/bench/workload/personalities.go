package main

import (
	"slices"

	"golang.org/x/sys/unix"
)

const (
	scale = 32
	kib   = 1 << 10
)

type personality struct {
	files      int
	meanSize   int
	evenSizes  bool
	perFolder  int
	presentIn5 int // of every five files, how many exist at the start
	threads    []func(*thread)
}

func times(n int, loop func(*thread)) []func(*thread) { return slices.Repeat([]func(*thread){loop}, n) }

var personalities = map[string]personality{
	"webserver":  {files: 20_000 / scale, meanSize: 32 * kib, perFolder: 20, presentIn5: 5, threads: times(100, webserver)},
	"fileserver": {files: 50_000 / scale, meanSize: 256 * kib, perFolder: 20, presentIn5: 4, threads: times(100, fileserver)},
	"varmail":    {files: 50_000 / scale, meanSize: 16 * kib, perFolder: 1 << 20, presentIn5: 4, threads: times(100, varmail)},
	"oltp": {
		files: 10, meanSize: 800 * kib * kib / scale, evenSizes: true, perFolder: 10, presentIn5: 5,
		threads: slices.Concat(times(200, oltpReader), times(10, oltpWriter), times(1, oltpLogger)),
	},
}

// webserver reads ten files for each 16 KiB that it adds to a shared log.
func webserver(t *thread) {
	for range 10 {
		t.with(t.files.any(t), unix.O_RDONLY, t.readWhole)
	}
	t.appendLog(16*kib, 0)
}

// fileserver writes twice for each read.
func fileserver(t *thread) {
	t.create(func(fd int) { t.write(fd, t.files.size(t.rng)) })
	t.existing(unix.O_WRONLY|unix.O_APPEND, t.appendSome)
	t.existing(unix.O_RDONLY, t.readWhole)
	t.delete()
	t.stat()
}

// varmail reads as often as it writes, and syncs each write.
func varmail(t *thread) {
	t.delete()
	t.create(func(fd int) { t.appendSome(fd); t.sync(fd) })
	t.existing(unix.O_RDWR|unix.O_APPEND, func(fd int) { t.readWhole(fd); t.appendSome(fd); t.sync(fd) })
	t.existing(unix.O_RDONLY, t.readWhole)
}

// The oltp writers are paced by the readers, at one write for twenty reads, and the log by the writers.
var (
	oltpWrites  = make(chan struct{}, 100)
	oltpCommits = make(chan struct{}, 2)
)

func oltpReader(t *thread) {
	for range 20 {
		t.atRandom(unix.Pread)
	}
	oltpWrites <- struct{}{}
}

func oltpWriter(t *thread) {
	for range 128 { // 256 KiB of changes
		<-oltpWrites
		t.atRandom(unix.Pwrite)
	}
	oltpCommits <- struct{}{}
}

func oltpLogger(t *thread) {
	<-oltpCommits
	t.appendLog(256*kib, unix.O_DSYNC)
}
