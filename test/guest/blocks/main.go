// Command blocks writes data that can be checked later, for the guest's scenarios. It is much
// cheaper under emulation than /dev/urandom and fio's checksums.
//
//	blocks noise SEED MIB     print MIB MiB that depend on SEED and differ in every sector
//	blocks watch MB           copy standard input to standard output at MB megabytes a second
//	blocks churn [flags] PATH write and reread PATH at random, and fail on any error or wrong byte
//	blocks audit [flags] PATH check that PATH holds all that the ledger says was flushed
//	blocks hide PATH          hold PATH open where /proc does not show it, until killed
package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	sectorSize = 512
	blockSize  = 4096
	maxRun     = 32 // blocks in one request
)

// stamp fills a sector with bytes that name its place and version.
func stamp(sector []byte, place, version uint64) {
	for i := 0; i < sectorSize; i += 16 {
		binary.LittleEndian.PutUint64(sector[i:], place<<9|uint64(i))
		binary.LittleEndian.PutUint64(sector[i+8:], version)
	}
}

func stampAll(data []byte, offset int64, version uint64) {
	for i := 0; i < len(data); i += sectorSize {
		stamp(data[i:], uint64(offset+int64(i))/sectorSize, version)
	}
}

// versionOf returns the version of the sector at offset, where zeros are version 0.
func versionOf(sector []byte, offset int64) uint64 {
	var want [sectorSize]byte
	version := binary.LittleEndian.Uint64(sector[8:])
	if version != 0 {
		stampAll(want[:], offset, version)
	}
	if !bytes.Equal(sector[:sectorSize], want[:]) {
		log.Fatalf("foreign bytes at offset %d: %x", offset, sector[:32])
	}
	return version
}

// target is a file or device and the version of each of its blocks. Versions only grow.
type target struct {
	fd       int
	ledger   string
	versions []atomic.Uint64 // of writes that have returned
	writes   atomic.Uint64   // the last version handed out
}

// hide leaves the only descriptor of a file in a message that nobody reads.
func hide(path string) {
	fd := must(unix.Open(path, unix.O_RDWR, 0))
	ends := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM, 0))
	check(unix.Sendmsg(ends[0], []byte{0}, unix.UnixRights(fd), nil, 0))
	check(unix.Close(fd))
	fmt.Println("hidden")
	time.Sleep(24 * time.Hour)
}

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: blocks noise|watch|churn|audit|hide ...")
	}
	if os.Args[1] == "noise" {
		noise(must(strconv.ParseUint(os.Args[2], 10, 64)), must(strconv.ParseInt(os.Args[3], 10, 64)))
		return
	}
	if os.Args[1] == "hide" {
		hide(os.Args[2])
	}
	if os.Args[1] == "watch" {
		watch(must(strconv.ParseInt(os.Args[2], 10, 64)) * 1e6)
		return
	}
	size := flag.Int("size", 64, "MiB to use")
	depth := flag.Int("depth", 8, "writers")
	until := flag.String("until", "", "stop once this file exists")
	ledger := flag.String("ledger", "", "flush often, and each time save the versions that are durable in this file")
	check(flag.CommandLine.Parse(os.Args[2:]))
	t := &target{
		fd:       must(unix.Open(flag.Arg(0), unix.O_RDWR|unix.O_DIRECT, 0)),
		ledger:   *ledger,
		versions: make([]atomic.Uint64, *size<<20/blockSize),
	}
	if os.Args[1] == "audit" {
		t.load()
	} else {
		t.churn(*depth, *until)
	}
	t.audit(os.Args[1] == "churn")
}

func noise(seed uint64, mib int64) {
	data := make([]byte, 1<<20)
	for n := range mib {
		stampAll(data, n<<20, seed)
		must(os.Stdout.Write(data))
	}
}

func watch(bytesPerSecond int64) {
	for range time.Tick(time.Second / 4) {
		_, err := io.CopyN(os.Stdout, struct{ io.Reader }{os.Stdin}, bytesPerSecond/4) // plain reads, as a player's are
		if errors.Is(err, io.EOF) {
			return
		}
		check(err)
	}
}

func (t *target) churn(depth int, until string) {
	t.load()
	t.writes.Store((t.writes.Load()>>32 + 1) << 32) // above any that an earlier run wrote and never flushed
	var enough atomic.Bool
	var writers sync.WaitGroup
	share := len(t.versions) / depth
	for n := range depth {
		writers.Go(func() {
			buffer := aligned(maxRun * blockSize)
			for !enough.Load() {
				count := min(share, 1+rand.IntN(1+rand.IntN(maxRun)))
				t.write(buffer[:count*blockSize], n*share+rand.IntN(share-count+1))
				t.verify(buffer[:count*blockSize], n*share+rand.IntN(share-count+1), true)
			}
		})
	}
	for unix.Access(until, unix.F_OK) != nil {
		time.Sleep(200 * time.Millisecond)
		t.flush()
	}
	enough.Store(true)
	writers.Wait()
	t.flush()
}

func (t *target) write(data []byte, first int) {
	version, offset := t.writes.Add(1), int64(first)*blockSize
	stampAll(data, offset, version)
	if n, err := unix.Pwrite(t.fd, data, offset); n != len(data) {
		log.Fatalf("write at offset %d: %d bytes, %v", offset, n, err)
	}
	for i := range len(data) / blockSize {
		t.versions[first+i].Store(version)
	}
}

// verify reads blocks, of which those with a known version must have that or a later one. If exact,
// those that this run wrote must have just that.
func (t *target) verify(data []byte, first int, exact bool) {
	offset := int64(first) * blockSize
	if n, err := unix.Pread(t.fd, data, offset); n != len(data) {
		log.Fatalf("read at offset %d: %d bytes, %v", offset, n, err)
	}
	for i := 0; i < len(data); i += sectorSize {
		want := t.versions[first+i/blockSize].Load()
		if want == 0 && t.ledger == "" {
			continue // it holds whatever was there before
		}
		got := versionOf(data[i:], offset+int64(i))
		if got < want || exact && got != want && want>>32 == t.writes.Load()>>32 {
			log.Fatalf("offset %d holds version %#x, want %#x", offset+int64(i), got, want)
		}
	}
}

func (t *target) audit(exact bool) {
	buffer := aligned(1 << 20)
	written := 0
	for block := range t.versions {
		if block%(len(buffer)/blockSize) == 0 {
			t.verify(buffer, block, exact)
		}
		if t.versions[block].Load() != 0 {
			written++
		}
	}
	if written == 0 {
		log.Fatal("nothing was written")
	}
	fmt.Printf("%d written blocks are intact, after %d writes\n", written, uint32(t.writes.Load()))
}

// flush saves what was written before a flush, once that has returned. The ledger lives on the
// host, and is replaced in one step, so a power cut leaves a true one.
func (t *target) flush() {
	if t.ledger == "" {
		return
	}
	durable := make([]byte, 0, 8*len(t.versions))
	for i := range t.versions {
		durable = binary.LittleEndian.AppendUint64(durable, t.versions[i].Load())
	}
	check(unix.Fdatasync(t.fd))
	check(os.WriteFile(t.ledger+".new", durable, 0o644))
	check(os.Rename(t.ledger+".new", t.ledger))
}

func (t *target) load() {
	durable, err := os.ReadFile(t.ledger)
	if os.IsNotExist(err) {
		return
	}
	check(err)
	for i := range t.versions {
		version := binary.LittleEndian.Uint64(durable[8*i:])
		t.versions[i].Store(version)
		t.writes.Store(max(t.writes.Load(), version))
	}
}

func aligned(size int) []byte {
	return must(unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS))
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
