package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/rundir"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// handoverLogs keeps the memory behind cache.Options.Handover, by the key of its cache. The claim on
// the cache device guards it. The cache's owner is one of those whose logs are looked for.
type handoverLogs interface {
	// Share makes the log if there is none. It stays mapped, as a late status call may read its flags.
	Share(key, cachePath string) (memory []byte, created bool, err error)
	// Copy returns a private copy of the log, or nil if there is none.
	Copy(key, cachePath string) ([]byte, error)
	Remove(key, cachePath string)
}

// hostLogs are files in the run-time directory.
type hostLogs struct{}

// handoverName holds the boot id, as /run is not a tmpfs everywhere.
func handoverName(key string) string {
	boot := strings.ReplaceAll(sysfs.Host.Read("proc/sys/kernel/random/boot_id"), "-", "")
	return fmt.Sprintf("handover-%s-%.16s", key, boot)
}

func findHandover(key, cachePath string) string {
	if found := rundir.Find(handoverName(key), cachePath); len(found) > 0 {
		return found[0]
	}
	return ""
}

func (hostLogs) Remove(key, cachePath string) {
	if path := findHandover(key, cachePath); path != "" {
		_ = os.Remove(path)
	}
}

func handoverError(err error) error {
	return message.Refuse("the log of writes that a killed daemon leaves behind cannot be used: %w", err).
		Next("Make room there, or run this as the user who last served the cache")
}

func (hostLogs) Share(key, cachePath string) (memory []byte, created bool, err error) {
	path := findHandover(key, cachePath)
	if created = path == ""; created {
		dir, err := rundir.Make()
		if err != nil {
			return nil, false, handoverError(err)
		}
		path = filepath.Join(dir, handoverName(key))
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, false, handoverError(err)
	}
	defer file.Close()
	// A page that a full tmpfs could not supply later would be a SIGBUS in the middle of a write.
	if err = unix.Fallocate(int(file.Fd()), 0, 0, int64(cache.HandoverSize)); errors.Is(err, errors.ErrUnsupported) {
		err = fillTo(file, int64(cache.HandoverSize))
	}
	if err == nil {
		memory, err = unix.Mmap(int(file.Fd()), 0, cache.HandoverSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	}
	if err != nil {
		if created {
			_ = os.Remove(path)
		}
		return nil, false, handoverError(fmt.Errorf("%s: %w", path, err))
	}
	return memory, created, nil
}

func fillTo(file *os.File, size int64) error {
	end, err := file.Seek(0, io.SeekEnd)
	if err == nil && end < size {
		_, err = file.Write(make([]byte, size-end))
	}
	return err
}

func (hostLogs) Copy(key, cachePath string) ([]byte, error) {
	path := findHandover(key, cachePath)
	if path == "" {
		return nil, nil
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW, 0)
	if err != nil {
		return nil, handoverError(err)
	}
	defer file.Close()
	memory := device.Buffer(cache.HandoverSize)
	if _, err := file.ReadAt(memory, 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, handoverError(err)
	}
	return memory, nil
}
