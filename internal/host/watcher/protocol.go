package watcher

import (
	"context"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Daemon is the daemon as the watcher sees it. After an error the watcher ends.
type Daemon interface {
	// Follow reports how things stand, at once and after each change, until ctx ends.
	Follow(ctx context.Context, report func(News)) error
	// Lease returns nil if the daemon refuses.
	Lease(ctx context.Context, lease Lease) (end func(), _ error)
	Tell(ctx context.Context, hint Hint) error
}

// News is how things stand. It also comes whenever a disk wakes.
type News struct {
	Volumes []Volume
	// Pins has the paths of each pin that follows its files, by its name.
	Pins map[string][]string
	// Lost has the offsets of the blocks that the SSD has lost, in order, by the volume's name.
	Lost     map[string][]int64
	Question *Question
}

// Volume is one that is served as a block device.
type Volume struct{ Name, Device string }

// Question asks which file has a byte that the disk was needed for.
type Question struct {
	Volume string
	Offset int64
	// Wake, unless zero, is when that woke the disk.
	Wake time.Time
}

// Lease is leave to look at a filesystem. It keeps the volumes' disks up, and is refused if one of them sleeps.
// A watcher that keeps one for longer than LongestLease is killed.
type Lease struct {
	Volumes []string
	For     Purpose
}

// LongestLease outlasts a spin-up, which a look-up may have to wait for.
const LongestLease = time.Minute

// Purpose says what a lease is for. All but Lookup are refused where the cache would keep no more metadata.
type Purpose int

const (
	// Lookup is for finding files.
	Lookup Purpose = iota
	// AwaitQuiet comes before Gather.
	AwaitQuiet
	// Gather has the volume take all small reads for metadata, as nobody else uses the filesystem.
	Gather
	// GatherBeside is Gather on a filesystem in use. It is refused while others read from the disk.
	GatherBeside
)

// Hint is something that the watcher has found out about a volume.
type Hint struct {
	Volume string
	// Wake, unless zero, is the time of the wake that Cause is about.
	Wake  time.Time
	Cause Cause
	// Playlist has a file that is being read, and then the next of its folder, in the order of their bytes.
	Playlist []cache.Range
	// StillReading, unless nil, is a byte of a playlist's first file, which its reader has just read from again.
	StillReading *int64
	// Metadata is to be fetched, under a lease, and evicted last.
	Metadata []cache.Range
	// Pin, unless empty, names the pin whose files now lie at Pinned.
	Pin    string
	Pinned []cache.Range
	// Partial says that some of them could not be looked at, and may lie where they did.
	Partial bool
	// Lost says what some of the lost blocks are used for.
	Lost []Loss
}

// Loss is a lost block of a volume.
type Loss struct {
	Offset int64
	Use    extents.Use
	// Path is that of a file that has the block, or for metadata that of a directory. It may be empty.
	Path string
	// Secret is as in Cause.
	Secret bool
}

// Cause names a file and the program that used it. Any part may be unknown.
type Cause struct {
	Path, Process string
	PID           int
	// Secret says that the filesystem's names are encrypted on the disk.
	Secret bool
}
