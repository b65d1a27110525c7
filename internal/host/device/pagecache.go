package device

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// DropPages empties the kernel's page cache of a block device, of its partitions and of the devices built on
// those, so that a buffered read of one reaches the device. A filesystem's files have pages of their own, which stay.
func DropPages(path string) error {
	survey := sysfs.Host.Survey()
	node, ok := survey.ByPath(path)
	if !ok {
		return errors.Join(fmt.Errorf("%s is no block device", path), survey.Err())
	}
	var failures error
	for nodes, i := []sysfs.Node{node}, 0; i < len(nodes); i++ {
		failures = errors.Join(failures, dropPages(nodes[i].DevPath()))
		for _, above := range append(nodes[i].Partitions(), nodes[i].Holders()...) {
			if !slices.Contains(nodes, above) {
				nodes = append(nodes, above)
			}
		}
	}
	return errors.Join(failures, survey.Err())
}

func dropPages(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return os.NewSyscallError("drop the pages of "+path, unix.IoctlSetInt(int(file.Fd()), unix.BLKFLSBUF, 0))
}
