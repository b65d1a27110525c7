package cache_test

import (
	"context"
	"fmt"
	"os"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// file makes a plain file a cache.Device.
type file struct {
	*os.File
	size int64
}

func (f file) Flush() error  { return f.Sync() }
func (f file) Size() int64   { return f.size }
func (file) SectorSize() int { return 512 }

func tempFile(size int64) file {
	f, err := os.CreateTemp("", "example")
	check(err)
	check(os.Remove(f.Name()))
	check(f.Truncate(size))
	return file{f, size}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// This caches one file in another.
func Example() {
	ssd, disk := tempFile(16<<20), tempFile(64<<20)
	check(cache.Format(ssd, cache.Layout{}, cache.Options{}))
	c, err := cache.Open(ssd, cache.Options{})
	check(err)
	volume, err := c.Attach(cache.Label{Name: "archive"}, disk, nil)
	check(err)

	// Until it is connected, the disk gets no request.
	sector := append([]byte("hello"), make([]byte, 507)...)
	check(volume.Write(sector, 8<<20, cache.FUA))
	fmt.Println("dirty:", volume.Usage().DirtyBytes)

	_, err = volume.Connect(cache.Disk{Device: disk})
	check(err)
	check(volume.Drain(context.Background(), nil))
	check(c.Close())

	onDisk := make([]byte, 5)
	_, err = disk.ReadAt(onDisk, 8<<20)
	check(err)
	fmt.Printf("on the disk: %s\n", onDisk)
	// Output:
	// dirty: 4096
	// on the disk: hello
}
