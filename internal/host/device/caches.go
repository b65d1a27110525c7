package device

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/hdparm"
)

// lookEvery bounds how old the list of drives may be at a flush. The kernel announces no change of a cache setting.
const lookEvery = time.Second

// driveCaches flushes the drives that the kernel's own flush does not reach.
//
// It sends the command itself. Correcting the kernel's setting would change the drive for all its users, fail their
// I/O if it rejects flushes, not reach dm tables already loaded, and be undone by the next rescan.
type driveCaches struct {
	root sysfs.Root
	tops func(sysfs.Survey) []sysfs.Node
	open func(sysfs.Node) (flusher, error)
	// bestEffort passes over drives that we may not command: whoever may write a file need not own its drive.
	bestEffort bool

	mu     sync.Mutex // held across the commands
	looked time.Time
	drives []*driveCache
}

type flusher interface {
	Flush() error
	Close() error
}

type driveCache struct {
	unreached
	port    flusher // nil until first needed
	useless bool    // it knows no flush, or is out of our reach
	err     error   // of the last flush
}

func openDrive(node sysfs.Node) (flusher, error) {
	stat, err := statStorage(node.DevPath())
	if err != nil {
		return nil, err
	}
	if !isBlock(stat) || stat.Rdev != node.Number() {
		return nil, fmt.Errorf("%s is not the kernel's %s: %w", node.DevPath(), node.Name(), fs.ErrNotExist)
	}
	return hdparm.Open(node.DevPath())
}

// flush must follow the kernel's, which is what empties the layers above the drives.
func (c *driveCaches) flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var err error
	if time.Since(c.looked) >= lookEvery {
		err = c.look()
	}
	if len(c.drives) == 0 {
		return err
	}
	var others sync.WaitGroup
	for _, drive := range c.drives[1:] {
		others.Go(func() { drive.err = c.send(drive) })
	}
	c.drives[0].err = c.send(c.drives[0])
	others.Wait()
	if slices.ContainsFunc(c.drives, func(d *driveCache) bool { return d.err != nil && d.redundant }) {
		err = errors.Join(err, c.look()) // its array may have dropped it since
	}
	for _, drive := range c.drives {
		if drive.err != nil {
			err = errors.Join(err, drive.failure(drive.err.Error()))
		}
	}
	return err
}

func (c *driveCaches) send(drive *driveCache) (err error) {
	if drive.useless {
		return nil
	}
	if drive.port == nil {
		var port flusher
		if port, err = c.open(drive.node); err == nil {
			drive.port = port
		}
	}
	if err == nil {
		err = drive.port.Flush()
	}
	outOfReach := errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist)
	if errors.Is(err, errors.ErrUnsupported) || outOfReach && c.bestEffort {
		drive.useless = true
		return nil
	}
	return err
}

// look brings the list up to date. It fails if a drive that held the only copy of some data has vanished.
func (c *driveCaches) look() (err error) {
	survey := c.root.Survey()
	found := unreachedDrives(survey, c.tops(survey))
	// A machine that shows no /sys will not do so at the next flush either.
	complete := survey.Err() == nil || errors.Is(survey.Err(), fs.ErrNotExist) || errors.Is(survey.Err(), fs.ErrPermission)
	if complete {
		c.looked = time.Now()
	}
	c.drives = slices.DeleteFunc(c.drives, func(drive *driveCache) bool {
		if i := slices.IndexFunc(found, drive.same); i >= 0 {
			drive.unreached = found[i]
			found = slices.Delete(found, i, i+1)
			return false
		}
		if !complete {
			return false
		}
		if !drive.redundant && !drive.useless && !drive.node.Has("dev") {
			err = errors.Join(err, drive.failure("it is gone"))
		}
		drive.close()
		return true
	})
	for _, drive := range found {
		c.drives = append(c.drives, &driveCache{unreached: drive})
	}
	return err
}

func (c *driveCaches) close() {
	for _, drive := range c.drives {
		drive.close()
	}
}

func (d *driveCache) close() {
	if d.port != nil {
		_ = d.port.Close() // nothing was written through it
	}
}

// failure is the error that the kernel's own flush would give.
func (d *driveCache) failure(why string) error {
	return fmt.Errorf("%w: the kernel sends %s no flushes, and ours failed: %s", unix.EIO, d.node.DevPath(), why)
}
