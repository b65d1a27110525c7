package watcher

import (
	"context"
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/tree"
)

// gatherInterval is the least time between walks. New metadata is written through the cache and so is in it, but
// over NBD it can't be told from data, and may be evicted.
const gatherInterval = 24 * time.Hour

// gatherDaily keeps the filesystem's metadata in the cache. It works only while the disks are up.
func (f *filesystem) gatherDaily(ctx context.Context) error {
	for {
		if err := f.gather(ctx); errors.Is(err, errors.ErrUnsupported) || ctx.Err() != nil {
			return err
		} else if err != nil {
			f.w.log.Warn("some metadata was not gathered, and may wake the disk. No data is at risk", "mount", (*f.mounts.Load())[0].Point, "error", err)
		} else {
			f.gathered.Store(true)
		}
		if err := await.Pause(ctx, gatherInterval); err != nil {
			return err
		}
	}
}

func (f *filesystem) gather(ctx context.Context) error {
	p := &pacer{f: f, ctx: ctx, volumes: f.volumes, gather: true}
	defer p.rest()
	m, err := p.readMap()
	if err != nil {
		return err
	}
	return tree.Tree{Root: p.root, Start: "."}.Metadata(m, func(places extents.Places) error {
		if len(places) == 0 {
			return nil
		}
		if _, err := p.root(); err != nil { // for its lease
			return err
		}
		p.leave() // fetching needs no view
		defer p.rest()
		for volume, ranges := range places {
			if err := f.tell(ctx, Hint{Volume: volume, Metadata: ranges}); err != nil {
				return err
			}
		}
		return nil
	})
}
