package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/base/message"
	"github.com/ssdcached/ssdcached/internal/host/extents"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// WarmRequest asks for parts of a volume to be brought into the cache.
type WarmRequest struct {
	Volume string `json:"volume"`
	// Data and Metadata are each in order. Metadata is evicted last.
	Data     []cache.Range `json:"data"`
	Metadata []cache.Range `json:"metadata"`
	// AndKept adds the metadata that is cached already, which the kernel may not have read again.
	AndKept bool `json:"and_kept,omitempty"`
}

// Warmed is the outcome of Warm.
type Warmed struct {
	Volume string `json:"volume"`
	Bytes  int64  `json:"bytes"`
	// FetchedBytes were not cached before.
	FetchedBytes int64 `json:"fetched_bytes"`
	// CacheBytes is the room that it all takes, in whole sets.
	CacheBytes int64 `json:"cache_bytes"`
}

// Warm fills the cache, and wakes the disk if anything is missing.
var Warm = live("warm", func(d *Daemon, ctx context.Context, request WarmRequest, send func(Progress)) (Warmed, error) {
	v, err := d.find(request.Volume)
	if err != nil {
		return Warmed{}, err
	}
	return v.pins.warm(ctx, v.pins.complete(request), send)
})

func (p *pins) complete(request WarmRequest) WarmRequest {
	if request.AndKept {
		request.Metadata = extents.Merge(append(request.Metadata, p.v.engine.Hints().Kept()...), 1)
	}
	return request
}

func (p *pins) warm(ctx context.Context, request WarmRequest, send func(Progress)) (Warmed, error) {
	v := p.v
	all := slices.Concat(request.Data, request.Metadata)
	if err := cmp.Or(v.d.refuseIfAway(), p.checkRanges(all)); err != nil {
		return Warmed{}, err
	}
	header, before := v.d.site.header, v.engine.Stats().Counts.FilledBytes
	result := Warmed{Volume: v.name, Bytes: lengthOf(all), CacheBytes: lengthOf(extents.Merge(all, header.SetSize))}
	if result.CacheBytes > header.Capacity {
		return result, fmt.Errorf("this would take %v in sets of %v, and the cache holds %v. Nothing was fetched. Name less",
			units.Size(result.CacheBytes), units.Size(header.SetSize), units.Size(header.Capacity))
	}
	send = throttle(send)
	defer v.health.KeepCopies() // a set that was rescued meanwhile is unpinned with the rest
	err := v.engine.Warm(ctx, request.Metadata, cache.Meta, func(done int64) { send(Progress{Done: done, Total: result.Bytes}) })
	if first := lengthOf(request.Metadata); err == nil {
		err = v.engine.Warm(ctx, request.Data, 0, func(done int64) { send(Progress{Done: first + done, Total: result.Bytes}) })
	}
	result.FetchedBytes = min(result.Bytes, v.engine.Stats().Counts.FilledBytes-before)
	if interrupted(err) {
		return result, errors.New("warming was interrupted. What was fetched stays cached")
	} else if err != nil {
		return result, fmt.Errorf("volume %s was not fully warmed: %w. No data is at risk. See 'ssdcached status'", v.name, err)
	}
	return result, nil
}

func (p *pins) checkRanges(ranges []cache.Range) error {
	size := p.v.engine.Info().Size
	for _, r := range ranges {
		if r.Offset < 0 || r.Length <= 0 || r.Length > size-r.Offset {
			return message.Refuse("%d bytes at offset %d are not within volume %s, which has %d", r.Length, r.Offset, p.v.name, size)
		}
	}
	return nil
}

func lengthOf(ranges []cache.Range) (total int64) {
	for _, r := range ranges {
		total += r.Length
	}
	return total
}
