package cache

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/await"
	"github.com/ssdcached/ssdcached/internal/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A batch shares one flush of the disk. Its bounds keep a waiting writer, or a request that needs
// the write-back lock, from waiting more than a second or two.
const (
	batchBytes = 32 << 20
	batchRuns  = 256

	// After this many unreadable blocks in a row, a segment that fails is not tried block by block.
	deadStreak      = 256
	reportsPerBatch = 16

	writeBackDepth = 4
	// yieldFor is how long each run of a write-back that is in no hurry holds back for demand.
	yieldFor = 200 * time.Millisecond
)

// cleaningSet is one set's part in a batch.
type cleaningSet struct {
	activity
	slot setmap.Slot
}

// segment is dirty bytes that lie together on both devices.
type segment struct {
	set *cleaningSet
	extent
	stretch *stretch // or nil, if it lies apart
}

// run is segments that lie together on the disk, and go there in one request.
type run struct {
	offset, length int64
	segments       []segment
	data           []byte   // if it was read in advance
	parts          []extent // of data, that could be read
}

type batch struct {
	v     *Volume
	sets  []*cleaningSet
	runs  []*run
	bytes int64

	streak     atomic.Int64 // unreadable blocks in a row
	mu         sync.Mutex
	reported   int
	unreadable error
}

func (c *Cache) dirtySectors(s *stripe, slot setmap.Slot, block int) sectorMask {
	if !c.sets.Dirty(slot).Has(block) {
		return 0
	}
	return c.held(s, slot, block)
}

// collect gathers dirty sets in disk order, from a set on, until full says so. It returns where to
// go on. The caller holds writeBackLock, and must finish the batch.
func (v *Volume) collect(from setmap.Set, full func(*batch) bool) (b *batch, next setmap.Set, more bool) {
	c := v.c
	for b = (&batch{v: v}); !full(b); from++ {
		if from, more = c.sets.NextDirty(setmap.Key{Volume: v.id, Set: from}); !more {
			return b, 0, false
		}
		key := setmap.Key{Volume: v.id, Set: from}
		s := c.lock(key)
		if slot, mapped := c.sets.Lookup(key); mapped {
			set := &cleaningSet{activity{key: key, kind: cleaning, mask: slices.Clone(c.sets.Dirty(slot))}, slot}
			s.begin(&set.activity)
			c.slots[slot].users++
			b.sets = append(b.sets, set)
			for _, chunk := range v.pieces(v.setOffset(from), v.onDisk(from).length()) {
				dirty := gather(chunk.extent, func(block int) sectorMask { return c.dirtySectors(s, slot, block) })
				for _, seg := range segmentsOf(set, dirty) {
					b.add(seg)
				}
			}
		}
		s.mu.Unlock()
	}
	return b, from, true
}

func (b *batch) add(seg segment) {
	offset := b.v.setOffset(seg.set.key.Set) + seg.start
	var last *run
	if len(b.runs) > 0 {
		last = b.runs[len(b.runs)-1]
	}
	if last == nil || last.offset+last.length != offset || last.length+seg.length() > chunkSize {
		last = &run{offset: offset}
		b.runs = append(b.runs, last)
	}
	last.segments = append(last.segments, seg)
	last.length += seg.length()
	b.bytes += seg.length()
}

// load reads a run into buf, and returns the parts of it that could be read, as offsets into buf.
func (b *batch) load(r *run, buf []byte) []extent {
	parts := b.read(r, buf)
	if b.v.c.doubtSSD() != nil { // some of those bytes may have come from a hole, or from another file
		return b.read(r, buf)
	}
	return parts
}

func (b *batch) read(r *run, buf []byte) (parts []extent) {
	v, at := b.v, int64(0)
	keep := func(part extent) {
		if last := len(parts) - 1; last >= 0 && parts[last].end == part.start {
			parts[last].end = part.end
		} else {
			parts = append(parts, part)
		}
	}
	for _, seg := range r.segments {
		origin := seg.start - at
		at += seg.length()
		if err := v.readSegment(seg, seg.of(buf, origin)); err == nil {
			keep(extent{seg.start - origin, at})
			b.streak.Store(0)
			continue
		} else if b.streak.Load() >= deadStreak {
			b.skip(seg.set, piece{seg.set.key, seg.extent}, err)
			continue
		}
		for block := seg.blocks().First; block < seg.blocks().End; block++ {
			p := piece{seg.set.key, seg.within(bytesOf(oneBlock(block)))}
			if err := v.readTrusted(p.key, seg.set.slot, p.of(buf, origin), p.start); err != nil {
				b.skip(seg.set, p, err)
			} else {
				keep(extent{p.start - origin, p.end - origin})
				b.streak.Store(0)
			}
		}
	}
	return parts
}

func (v *Volume) readSegment(seg segment, p []byte) error {
	if !v.c.mayHaveHoles.Load() && seg.stretch.take(v.c, seg.extent, p) {
		return nil
	}
	return v.readTrusted(seg.set.key, seg.set.slot, p, seg.start)
}

// skip leaves dirty what cannot be read.
func (b *batch) skip(set *cleaningSet, p piece, cause error) {
	s := b.v.c.lock(p.key)
	set.mask.Remove(p.blocks())
	s.mu.Unlock()
	if !errors.Is(cause, errUntrusted) {
		b.streak.Add(1)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reported++; b.reported <= reportsPerBatch {
		b.unreadable = cmp.Or(b.unreadable, b.v.unreadable(p, cause))
	}
}

// preload reads the whole batch into memory.
func (b *batch) preload() {
	room := journal.Buffer(int(b.bytes))
	for _, r := range b.runs {
		r.data, room = room[:r.length], room[r.length:]
		r.parts = b.load(r, r.data)
	}
}

// copy writes the batch to the disk, and finishes it. A run that the disk refuses stays dirty and
// does not keep the others from becoming clean.
func (b *batch) copy(ctx context.Context, disk *diskUse, hurry bool) error {
	v, upsets, depth := b.v, b.v.upsets.Load(), 1
	if len(b.runs) == 0 {
		b.finish(false)
		return nil
	}
	v.beginMixing()
	if hurry {
		depth = min(writeBackDepth, len(b.runs))
	}
	failures := make([]error, len(b.runs))
	var next atomic.Int64
	var copiers sync.WaitGroup
	for range depth {
		copiers.Go(func() {
			for i := int(next.Add(1) - 1); i < len(b.runs); i = int(next.Add(1) - 1) {
				if !hurry {
					v.yieldToDemand(ctx)
				}
				if failures[i] = ctx.Err(); failures[i] == nil {
					failures[i] = b.copyRun(disk, b.runs[i])
				}
			}
		})
	}
	copiers.Wait()

	var failure error
	copied := 0
	for i, err := range failures {
		if err == nil {
			copied++
			continue
		}
		failure = err
		for _, seg := range b.runs[i].segments {
			s := v.c.lock(seg.set.key)
			seg.set.mask.Remove(seg.blocks())
			s.mu.Unlock()
		}
	}
	if copied == 0 {
		b.finish(false)
		return failure
	}
	err := disk.flush()
	if err == nil && v.upsets.Load() != upsets {
		err = errors.New("the disk may have lost its write cache during write-back")
	}
	b.finish(err == nil)
	return errors.Join(err, failure, b.unreadable)
}

func (b *batch) copyRun(disk *diskUse, r *run) error {
	data, parts := r.data, r.parts
	if data == nil {
		chunk := borrowChunk()
		defer chunks.Put(chunk)
		data, parts = chunk[:], b.load(r, chunk[:])
	}
	for _, part := range parts {
		if err := disk.writeOrPunch(part.of(data, 0), r.offset+part.start); err != nil {
			return err
		}
		b.v.counters.writtenBackBytes.Add(part.length())
	}
	return nil
}

func (v *Volume) yieldToDemand(ctx context.Context) {
	const step = 20 * time.Millisecond
	for waited := time.Duration(0); waited < yieldFor && v.demands.Load() > 0 && v.waitingToFit.Load() == 0; waited += step {
		if await.Pause(ctx, step) != nil {
			return
		}
	}
}

// finish ends the batch. If the disk durably has it, the blocks that no write has touched since become clean.
func (b *batch) finish(durable bool) {
	c := b.v.c
	c.commitLock.take()
	defer c.commitLock.give()
	for _, set := range b.sets {
		s := c.lock(set.key)
		if durable {
			s.cancelFills(set.key, set.mask)
			for blocks := range set.mask.Runs() {
				c.markClean(s, set.slot, blocks)
			}
		}
		c.slots[set.slot].users--
		s.end(&set.activity)
		s.mu.Unlock()
	}
	c.room.fire()
	c.callAttention()
}

// writeBackBatch writes back the next batch, of at most mostSets from a set on, and returns where to go on.
func (v *Volume) writeBackBatch(ctx context.Context, disk *diskUse, from setmap.Set, mostSets int, hurry bool) (next setmap.Set, more bool, err error) {
	if err := v.writeBackLock.takeUnless(ctx); err != nil {
		return from, true, err
	}
	defer v.writeBackLock.give()
	b, next, more := v.collect(from, func(b *batch) bool {
		return b.bytes >= batchBytes || len(b.runs) >= batchRuns || len(b.sets) >= mostSets
	})
	return next, more, b.copy(ctx, disk, hurry)
}

// writeBackPass goes once over the disk, so that all that was written before the call is on it. It
// goes on past errors, to save what it can, unless the disk takes nothing at all.
func (v *Volume) writeBackPass(ctx context.Context, disk *diskUse, betweenBatches func()) (failure error) {
	const hopeless = 3 // batches in a row
	began, fruitless := time.Now(), 0
	for from, more := setmap.Set(0), true; more && fruitless < hopeless && ctx.Err() == nil; {
		var err error
		before := v.counters.writtenBackBytes.Load()
		from, more, err = v.writeBackBatch(ctx, disk, from, math.MaxInt, true)
		if failure == nil {
			failure = err
		}
		if fruitless++; v.counters.writtenBackBytes.Load() > before || !v.failing.Load() {
			fruitless = 0
		}
		if more && betweenBatches != nil {
			betweenBatches()
		}
	}
	if failure == nil {
		failure = ctx.Err()
	}
	if failure == nil {
		v.advanceDirtyAge(began)
	}
	return failure
}
