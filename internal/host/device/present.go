package device

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

var (
	// ErrGone means that the storage was unplugged, deleted or replaced while it was open.
	ErrGone = errors.New("is gone")
	// ErrCutShort means that the storage became shorter while it was open.
	ErrCutShort = errors.New("was cut short")
)

// presence is what Present compares with.
type presence struct {
	sequence uint64 // the kernel's number for the medium, or 0 before Linux 5.15
	// An open partition keeps its size when its disk shrinks or goes, so the disk's size in sysfs is read too.
	partition bool
	diskSize  int // a descriptor
	start     int64
	cutShort  atomic.Pointer[error]
}

func (f *File) notePresence() (err error) {
	p := &f.presence
	if p.sequence, err = ioctlNumber(f.fd, unix.BLKGETDISKSEQ); err != nil && !errors.Is(err, unix.ENOTTY) && !errors.Is(err, unix.EINVAL) {
		return err
	}
	if !f.hasNode || !f.node.IsPartition() {
		return nil
	}
	p.diskSize, err = open(filepath.Join(f.node.Whole().Dir(), "size"), unix.O_RDONLY|unix.O_CLOEXEC)
	p.partition, p.start = err == nil, f.node.Start()
	return err
}

func (p *presence) close() {
	if p.partition {
		unix.Close(p.diskSize)
	}
}

func ioctlNumber(fd int, request uintptr) (number uint64, _ error) {
	err := ioctl(fd, request, unsafe.Pointer(&number))
	return number, err
}

// Present returns nil while this is still the storage that was opened, and at least as long. A file that was only
// moved is present. ErrCutShort stays even if the storage grows again, since what was cut off is lost.
// It sends no command to a drive, and is cheap enough for every flush.
func (f *File) Present() error {
	_, err := f.Length()
	return err
}

// Length is Present, and also says what size the storage has by now.
func (f *File) Length() (int64, error) {
	if !f.enter() {
		return 0, f.pathError("check", fs.ErrClosed)
	}
	defer f.leave()
	size, measure := f.Size(), f.deviceLength
	if f.regular {
		measure = f.fileLength
	}
	length, err := measure()
	if err != nil {
		return 0, err
	}
	if length < size {
		cut := fmt.Errorf("%s %w, from %d to %d bytes", f.path, ErrCutShort, size, length)
		f.presence.cutShort.CompareAndSwap(nil, &cut)
	}
	if cut := f.presence.cutShort.Load(); cut != nil {
		return 0, *cut
	}
	return length - length%int64(f.sectorSize), nil
}

// Extend puts to use storage that has grown to at least a size. It is for one goroutine at a time.
func (f *File) Extend(size int64) error {
	length, err := f.Length()
	if err == nil && length < size {
		err = fmt.Errorf("%s has %d bytes, not %d", f.path, length, size)
	}
	if err == nil {
		f.size.Store(max(size, f.Size()))
	}
	return err
}

func (f *File) gone(how string) error { return fmt.Errorf("%s %w: %s", f.path, ErrGone, how) }

func (f *File) fileLength() (int64, error) {
	var ours, there unix.Stat_t
	if err := unix.Fstat(f.fd, &ours); err != nil {
		return 0, f.pathError("check", err)
	}
	switch err := unix.Stat(f.path, &there); {
	case ours.Nlink == 0:
		return 0, f.gone("the file was deleted or replaced")
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENOTDIR): // moved
	case err != nil:
		return 0, f.pathError("check", err)
	case storageOf(&ours) != storageOf(&there):
		return 0, f.gone("another file has taken its place")
	}
	return ours.Size, nil
}

func (f *File) deviceLength() (int64, error) {
	if f.presence.sequence != 0 {
		if sequence, err := ioctlNumber(f.fd, unix.BLKGETDISKSEQ); err != nil {
			return 0, f.pathError("check", err)
		} else if sequence != f.presence.sequence {
			return 0, f.gone("its medium was changed")
		}
	}
	size, err := ioctlNumber(f.fd, unix.BLKGETSIZE64)
	length, whole := int64(size), int64(size)
	if err == nil && f.presence.partition {
		whole, err = f.presence.wholeLength()
		length = min(length, max(0, whole-f.presence.start))
	}
	if errors.Is(err, unix.ENODEV) || err == nil && (size == 0 || whole == 0) {
		return 0, f.gone("the device was removed")
	}
	return length, f.pathError("check", err)
}

func (p *presence) wholeLength() (int64, error) {
	var text [24]byte
	n, err := unix.Pread(p.diskSize, text[:], 0)
	if err != nil {
		return 0, err
	}
	sectors, err := strconv.ParseInt(string(text[:max(0, n-1)]), 10, 64) // less the newline
	return sectors * sysfs.SectorSize, err
}

func (f *File) isAt(path string) bool {
	var ours, there unix.Stat_t
	return unix.Fstat(f.fd, &ours) == nil && unix.Stat(path, &there) == nil && storageOf(&ours) == storageOf(&there)
}

// Place is where a file is now, if it was moved while open. Otherwise it is Path.
func (f *File) Place() string {
	if !f.regular || !f.enter() {
		return f.path
	}
	defer f.leave()
	if place, _ := os.Readlink("/proc/self/fd/" + strconv.Itoa(f.fd)); !f.isAt(f.path) && f.isAt(place) {
		return place
	}
	return f.path
}

// Offline tells whether the kernel has given up on the drive, which keeps its size. It reads sysfs.
func (f *File) Offline() bool { return f.hasNode && f.node.Whole().Attr("device/state") == "offline" }
