package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	readSize  = 1024 * kib
	writeSize = 16 * kib
	logLimit  = 512 * kib * kib // the log starts again, so that a fast stack does not fill the disk
)

// The threads share their buffers: nobody looks at the bytes, and memory is short.
var (
	readBuffer  = make([]byte, readSize)
	writeBuffer = make([]byte, 256*kib)
)

// fileSet hands each file to one thread at a time.
type fileSet struct {
	personality
	dir   string
	paths []string

	mu              sync.Mutex
	present, absent []string

	tables func() []int // every file, open for good
	logEnd atomic.Int64
	log    int
	logged sync.Once
}

func newFileSet(dir string, p personality) *fileSet {
	s := &fileSet{personality: p, dir: dir}
	for i := range p.files {
		path := filepath.Join(dir, fmt.Sprint(i/p.perFolder/p.perFolder), fmt.Sprint(i/p.perFolder), fmt.Sprint(i))
		if s.paths = append(s.paths, path); i%5 < p.presentIn5 {
			s.present = append(s.present, path)
		} else {
			s.absent = append(s.absent, path)
		}
	}
	s.tables = sync.OnceValue(func() (fds []int) {
		for _, path := range s.paths {
			fd, err := unix.Open(path, unix.O_RDWR, 0)
			check(err)
			fds = append(fds, fd)
		}
		return fds
	})
	return s
}

// size draws from a gamma distribution of shape 1.5, as Filebench does.
func (s *fileSet) size(rng *rand.Rand) int {
	if s.evenSizes {
		return s.meanSize
	}
	normal := rng.NormFloat64()
	return 1 + int((rng.ExpFloat64()+normal*normal/2)*float64(s.meanSize)/1.5)
}

func (s *fileSet) populate() error {
	for _, path := range s.paths {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
	}
	rng, bytes := rand.New(rand.NewPCG(1, 1)), rand.NewChaCha8([32]byte{})
	for _, path := range s.present {
		data := make([]byte, s.size(rng))
		_, _ = bytes.Read(data) // it cannot fail
		if err := os.WriteFile(path, data, 0o644); err != nil {
			return err
		}
	}
	return nil
}

func (s *fileSet) any(t *thread) string { return s.paths[t.rng.IntN(len(s.paths))] }

// move takes a random file from one list for as long as use runs, and then puts it on another.
func (s *fileSet) move(t *thread, from, to *[]string, use func(path string)) {
	s.mu.Lock()
	i, last := t.rng.IntN(len(*from)), len(*from)-1
	path := (*from)[i]
	(*from)[i], *from = (*from)[last], (*from)[:last]
	s.mu.Unlock()
	use(path)
	s.mu.Lock()
	*to = append(*to, path)
	s.mu.Unlock()
}

type thread struct {
	files      *fileSet
	operations *atomic.Int64
	rng        *rand.Rand
}

func (t *thread) did(err error) {
	check(err)
	t.operations.Add(1)
}

func (t *thread) with(path string, flags int, use func(fd int)) {
	fd, err := unix.Open(path, flags, 0o644)
	t.did(err)
	use(fd)
	t.did(unix.Close(fd))
}

func (t *thread) create(use func(fd int)) {
	t.files.move(t, &t.files.absent, &t.files.present, func(path string) { t.with(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, use) })
}

func (t *thread) existing(flags int, use func(fd int)) {
	t.files.move(t, &t.files.present, &t.files.present, func(path string) { t.with(path, flags, use) })
}

func (t *thread) delete() {
	t.files.move(t, &t.files.present, &t.files.absent, func(path string) { t.did(unix.Unlink(path)) })
}

func (t *thread) stat() {
	t.files.move(t, &t.files.present, &t.files.present, func(path string) { t.did(unix.Stat(path, new(unix.Stat_t))) })
}

func (t *thread) readWhole(fd int) {
	for {
		if n, err := unix.Read(fd, readBuffer); err != nil || n == 0 {
			t.did(err)
			return
		}
	}
}

func (t *thread) write(fd, length int) {
	for ; length > 0; length -= writeSize {
		_, err := unix.Write(fd, writeBuffer[:min(length, writeSize)])
		check(err)
	}
	t.did(nil)
}

func (t *thread) appendSome(fd int) { t.write(fd, 1+t.rng.IntN(writeSize)) }
func (t *thread) sync(fd int)       { t.did(unix.Fsync(fd)) }

func (t *thread) appendLog(length, flags int) {
	s := t.files
	s.logged.Do(func() {
		var err error
		s.log, err = unix.Open(filepath.Join(s.dir, "log"), unix.O_WRONLY|unix.O_CREAT|flags, 0o644)
		check(err)
	})
	_, err := unix.Pwrite(s.log, writeBuffer[:length], (s.logEnd.Add(int64(length))-int64(length))%logLimit)
	t.did(err)
}

// atRandom moves 2 KiB at a random place of a random file.
func (t *thread) atRandom(transfer func(fd int, p []byte, offset int64) (int, error)) {
	const size = 2 * kib
	tables := t.files.tables()
	_, err := transfer(tables[t.rng.IntN(len(tables))], readBuffer[:size], t.rng.Int64N(int64(t.files.meanSize/size))*size)
	t.did(err)
}
