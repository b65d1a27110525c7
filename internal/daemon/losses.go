package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	lossInterval = 5 * time.Second
	// mostOwners bounds the lines about losses in a status, and in the log at one time.
	mostOwners = 10
)

// losses follows a volume's dirty blocks that the SSD fails to give, and what the watcher says they are used for.
type losses struct {
	v       *volume
	places  atomic.Pointer[[]int64] // in order
	touched atomic.Bool             // one of them may have been written

	mu    sync.Mutex
	named map[int64]watcher.Loss
}

func (l *losses) offsets() []int64 {
	if places := l.places.Load(); places != nil {
		return *places
	}
	return nil
}

// wrote neither blocks nor allocates.
func (l *losses) wrote(offset, length int64) {
	places := l.offsets()
	if i, _ := slices.BinarySearch(places, offset-setmap.BlockSize+1); i < len(places) && places[i] < offset+length {
		l.touched.Store(true)
	}
}

// follow reviews the losses only if they may have changed, as each try counts as an error of the SSD.
func (l *losses) follow(ctx context.Context) {
	for seen := [2]int64{}; await.Pause(ctx, lossInterval) == nil; {
		counts := l.v.engine.Stats().Counts
		if now := [2]int64{counts.UnreadableDirty, counts.WrittenBackBytes}; l.touched.Swap(false) || now != seen {
			seen = now
			l.review()
		}
	}
}

func (l *losses) review() {
	places := l.v.engine.Losses()
	if slices.Equal(places, l.offsets()) {
		return
	}
	l.mu.Lock()
	l.places.Store(&places)
	maps.DeleteFunc(l.named, func(offset int64, _ watcher.Loss) bool { return !slices.Contains(places, offset) })
	l.mu.Unlock()
	l.touched.Store(true) // wrote has not known of the new ones so far
	l.v.d.files.changed.Raise()
	if len(places) == 0 {
		l.v.d.log.Info("no block is known to be lost any more", "volume", l.v.name)
	}
}

// name logs what is news. It keeps the paths of an encrypted filesystem out of the log, which may not be encrypted.
func (l *losses) name(found []watcher.Loss) {
	l.mu.Lock()
	if l.named == nil {
		l.named = map[int64]watcher.Loss{}
	}
	found = slices.DeleteFunc(found, func(loss watcher.Loss) bool {
		return l.named[loss.Offset] == loss || !slices.Contains(l.offsets(), loss.Offset)
	})
	for _, loss := range found {
		l.named[loss.Offset] = loss
	}
	l.mu.Unlock()
	owners := byOwner(found)
	for _, o := range owners[:min(len(owners), mostOwners)] {
		log := l.v.d.log.With("volume", l.v.name, "offset", o.Offset, "blocks", o.blocks, "use", string(o.Use))
		if o.Path != "" && !o.Secret && !l.v.mayBeEncryptedBelow() {
			log = log.With("path", o.Path)
		}
		log.Error("the cache device has lost data; 'ssdcached status' says what to do")
	}
}

// problems names no file, so anyone may see it.
func (l *losses) problems() []string {
	blocks := len(l.offsets())
	if blocks == 0 {
		return nil
	}
	return []string{fmt.Sprintf("the cache device has lost at least %v that the disk lacks. Reading it fails, and so does each write-back, which keeps the disk up. "+
		"Run 'ssdcached drain' to save the rest. With 'checksums = false', a drain saves garbled blocks as they are", units.Size(blocks*setmap.BlockSize))}
}

// addPlaces adds paths, so it is for the control socket alone.
func (l *losses) addPlaces(status *control.VolumeStatus) {
	var all []watcher.Loss
	l.mu.Lock()
	for _, offset := range l.offsets() {
		loss, named := l.named[offset]
		if !named {
			loss = watcher.Loss{Offset: offset, Use: extents.Unknown}
		}
		all, status.Lost = append(all, loss), append(status.Lost, control.LostBlock{Offset: offset, Use: string(loss.Use), Path: loss.Path})
	}
	l.mu.Unlock()
	for i, o := range byOwner(all) {
		if i == mostOwners {
			status.Problems = append(status.Problems, "more is lost, which 'ssdcached status --json' lists")
			break
		}
		status.Problems = append(status.Problems, o.problem())
	}
}

// lossOwner is the first of the lost blocks that have one use and path.
type lossOwner struct {
	watcher.Loss
	blocks int
}

func byOwner(all []watcher.Loss) (owners []lossOwner) {
	for _, loss := range all {
		if i := slices.IndexFunc(owners, func(o lossOwner) bool { return o.Use == loss.Use && o.Path == loss.Path }); i >= 0 {
			owners[i].blocks++
		} else {
			owners = append(owners, lossOwner{loss, 1})
		}
	}
	return owners
}

func (o lossOwner) problem() string {
	lost, of := fmt.Sprintf("%v lost, first at offset %d of the volume, ", units.Size(o.blocks*setmap.BlockSize), o.Offset), ""
	if o.Path != "" {
		of = " " + strconv.Quote(o.Path)
	}
	switch o.Use {
	case extents.File:
		return lost + "in the file" + of + ". Restore or overwrite that file, or delete it"
	case extents.Free:
		return lost + "in free space. Run fstrim on the filesystem"
	case extents.Metadata:
		if of != "" {
			of = " of" + of
		}
		return lost + "in the metadata" + of + ". Unmount, drain with 'checksums = false', and run fsck"
	default:
		return lost + "in no file that is known. Files are looked for while the filesystem is mounted and its disk is up"
	}
}
