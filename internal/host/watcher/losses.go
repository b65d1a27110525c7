package watcher

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/tree"
)

const (
	// lossInterval is how often a filesystem with losses is checked for use, which may have moved or deleted their files.
	lossInterval = 3 * time.Second
	// restPerFile follows a search. The time that one took says little, as it may have waited for a disk to wake.
	restPerFile = time.Millisecond
)

var errAllNamed = errors.New("every lost block has its name")

// nameLosses tells the daemon what the lost blocks are used for, whenever they or the files may have changed.
func (f *filesystem) nameLosses(ctx context.Context) {
	var told map[string][]int64
	var began time.Time
	var names []string
	for {
		news, lost := f.w.hasNews.Next(), f.lostBlocks()
		var again <-chan time.Time
		if len(lost) > 0 {
			// A filesystem may also free blocks long after their file has gone.
			if age := time.Since(began); !maps.EqualFunc(lost, told, slices.Equal) || f.events.Load().idle() < age || age > retryInterval {
				told, began = lost, time.Now()
				search := &lossSearch{f: f, pace: pacer{f: f, ctx: ctx, volumes: f.volumes}}
				if names = search.run(ctx, lost, names); await.Pause(ctx, min(time.Duration(search.visited)*restPerFile, time.Hour)) != nil {
					return
				}
			}
			again = time.After(lossInterval)
		} else {
			told = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-news:
		case <-again:
		}
	}
}

func (f *filesystem) lostBlocks() map[string][]int64 {
	lost := maps.Clone(f.w.news.Load().Lost)
	maps.DeleteFunc(lost, func(volume string, offsets []int64) bool {
		return len(offsets) == 0 || !slices.Contains(f.volumes, volume)
	})
	return lost
}

// lossSearch is one look for the owners of the lost blocks that lie in a filesystem.
type lossSearch struct {
	f       *filesystem
	pace    pacer
	m       *extents.Map
	blocks  []*lostBlock
	names   []string // in the view, of those that were found
	visited int
}

type lostBlock struct {
	Loss
	volume string
	owner  extents.Owner
}

// run tries the names of the last search first, and returns those of this one.
func (s *lossSearch) run(ctx context.Context, lost map[string][]int64, known []string) []string {
	err := s.findOwners(lost)
	for _, start := range append(known, ".") {
		if err == nil {
			_ = tree.Tree{Root: s.root, Start: start}.Walk(s.visit) // what it can't find stays unknown
		}
	}
	s.pace.rest()
	for volume := range lost {
		hint := Hint{Volume: volume}
		for _, b := range s.blocks {
			if b.volume == volume {
				hint.Lost = append(hint.Lost, b.Loss)
			}
		}
		_ = s.f.tell(ctx, hint) // an error ends the watcher
	}
	return s.names
}

func (s *lossSearch) findOwners(lost map[string][]int64) (err error) {
	if s.m, err = s.pace.readMap(); err != nil {
		return err
	}
	for volume, offsets := range lost {
		for _, offset := range offsets {
			address, ours := s.m.Address(volume, offset)
			if !ours {
				continue
			}
			root, err := s.pace.root()
			if err != nil {
				return err
			}
			owner := s.m.Owner(root, address)
			s.blocks = append(s.blocks, &lostBlock{Loss{Offset: offset, Use: owner.Use}, volume, owner})
		}
	}
	return nil
}

// root ends a walk that has nothing left to find.
func (s *lossSearch) root() (int, error) {
	if !slices.ContainsFunc(s.blocks, func(b *lostBlock) bool { return b.Use == extents.Unknown }) {
		return -1, errAllNamed
	}
	return s.pace.root()
}

func (s *lossSearch) visit(_ int, name string, stat *unix.Stat_t) error {
	s.visited++
	var places extents.Places
	for _, b := range s.blocks {
		if b.Use != extents.Unknown || !b.owner.MayBe(stat.Ino) {
			continue
		}
		if places == nil {
			if places, _ = placesOf(s.pace.view, s.m, name); places == nil {
				return nil
			}
		}
		if places.Holds(b.volume, b.Offset) {
			cause := s.f.causeOf(s.pace.view, s.m, use{}, name)
			if b.Use, b.Path, b.Secret = extents.File, cause.Path, cause.Secret; stat.Mode&unix.S_IFMT == unix.S_IFDIR {
				b.Use = extents.Metadata
			} else if !slices.Contains(s.names, name) {
				s.names = append(s.names, name)
			}
		}
	}
	return nil
}
