package writeback

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A batch shares one flush of the disk. Its bounds keep a waiting writer, or a request that needs
// the writer's lock, from waiting more than a second or two.
const (
	batchBytes = 32 << 20
	batchRuns  = 256

	// After this many unreadable blocks in a row, a segment that fails is not tried block by block.
	deadStreak      = 256
	reportsPerBatch = 16

	// depth is the requests that a write-back in a hurry has under way.
	depth = 4
	// yieldFor is how long each run of a write-back that is in no hurry holds back for demand.
	yieldFor = 200 * time.Millisecond
)

// segment is dirty bytes that lie together on both devices.
type segment struct {
	slots.Piece
	set *slots.Cleaning
}

// run is segments that lie together on the disk, and go there in one request.
type run struct {
	offset, length int64
	segments       []segment
	data           []byte         // if it was read in advance
	parts          []slots.Extent // of data, that could be read
}

type batch struct {
	w     *Writer
	sets  []*slots.Cleaning
	runs  []*run
	bytes int64

	streak     atomic.Int64 // unreadable blocks in a row
	mu         sync.Mutex
	reported   int
	unreadable error
}

// collect gathers dirty sets in disk order, from a set on, until full says so. It returns where to
// go on. The caller holds the writer's lock, and must end the batch.
func (w *Writer) collect(from setmap.Set, full func(*batch) bool) (b *batch, next setmap.Set, more bool) {
	for b = (&batch{w: w}); !full(b); {
		var set *slots.Cleaning
		if set, from = w.sets.BeginCleaning(from); set == nil {
			return b, 0, false
		}
		b.sets = append(b.sets, set)
		for _, piece := range set.Dirty {
			b.add(segment{piece, set})
		}
	}
	return b, from, true
}

func (b *batch) add(seg segment) {
	offset, last := b.w.sets.DiskOffset(seg.Piece), len(b.runs)-1
	if last < 0 || b.runs[last].offset+b.runs[last].length != offset || b.runs[last].length+seg.Length() > slots.ChunkSize {
		b.runs, last = append(b.runs, &run{offset: offset}), last+1
	}
	r := b.runs[last]
	r.segments, r.length, b.bytes = append(r.segments, seg), r.length+seg.Length(), b.bytes+seg.Length()
}

func (b *batch) end(durable bool) { b.w.all.table.EndCleaning(b.sets, durable) }

// load reads a run into buf, and returns the parts of it that could be read, as offsets into buf.
func (b *batch) load(r *run, buf []byte) []slots.Extent {
	parts := b.read(r, buf)
	if b.w.all.keeper.DoubtSSD() != nil { // some of those bytes may have come from a hole, or from another file
		return b.read(r, buf)
	}
	return parts
}

func (b *batch) read(r *run, buf []byte) (parts []slots.Extent) {
	at := int64(0)
	for _, seg := range r.segments {
		origin := seg.Start - at
		at += seg.Length()
		keep := func(e slots.Extent) {
			parts = slots.Join(parts, slots.Extent{Start: e.Start - origin, End: e.End - origin})
			b.streak.Store(0)
		}
		if err := seg.set.Read(seg.Extent, seg.Of(buf, origin)); err == nil {
			keep(seg.Extent)
			continue
		} else if b.streak.Load() >= deadStreak {
			b.skip(seg, seg.Extent, err)
			continue
		}
		for block := range seg.ByBlock() {
			if err := seg.set.Read(block, block.Of(buf, origin)); err != nil {
				b.skip(seg, block, err)
			} else {
				keep(block)
			}
		}
	}
	return parts
}

// skip leaves dirty what cannot be read.
func (b *batch) skip(seg segment, e slots.Extent, cause error) {
	if seg.set.Skip(e); !errors.Is(cause, slots.ErrUntrusted) {
		b.streak.Add(1)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reported++; b.reported <= reportsPerBatch {
		b.unreadable = cmp.Or(b.unreadable, b.w.sets.ReportUnreadable(seg.Part(e), cause))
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

// copy writes the batch to the disk, and ends it. A run that the disk refuses stays dirty and
// does not keep the others from becoming clean.
func (b *batch) copy(ctx context.Context, disk *backing.Use, hurry bool) (failure error) {
	drops, copied := b.w.disk.Drops(), false
	for i, err := range b.copyRuns(ctx, disk, hurry) {
		if copied = copied || err == nil; err != nil {
			failure = err
			for _, seg := range b.runs[i].segments {
				seg.set.Skip(seg.Extent)
			}
		}
	}
	if !copied {
		b.end(false)
		return failure
	}
	err := disk.Flush()
	if err == nil && b.w.disk.Drops() != drops {
		err = errors.New("the disk may have lost its write cache during write-back")
	}
	b.end(err == nil)
	return errors.Join(err, failure, b.unreadable)
}

// copyRuns returns the outcome of each run.
func (b *batch) copyRuns(ctx context.Context, disk *backing.Use, hurry bool) []error {
	if len(b.runs) == 0 {
		return nil
	}
	b.w.beginMixing()
	failures := make([]error, len(b.runs))
	var next atomic.Int64
	var copiers sync.WaitGroup
	for n := 0; n == 0 || hurry && n < min(depth, len(b.runs)); n++ {
		copiers.Go(func() {
			for i := int(next.Add(1) - 1); i < len(b.runs); i = int(next.Add(1) - 1) {
				if !hurry {
					b.w.yieldToDemand(ctx)
				}
				if failures[i] = ctx.Err(); failures[i] == nil {
					failures[i] = b.copyRun(disk, b.runs[i])
				}
			}
		})
	}
	copiers.Wait()
	return failures
}

func (b *batch) copyRun(disk *backing.Use, r *run) error {
	data, parts := r.data, r.parts
	if data == nil {
		chunk := slots.BorrowChunk()
		defer chunk.Return()
		data, parts = chunk[:], b.load(r, chunk[:])
	}
	for _, part := range parts {
		if err := b.w.writeOrPunch(disk, part.Of(data, 0), r.offset+part.Start); err != nil {
			return err
		}
		b.w.Counts.WrittenBack.Add(part.Length())
	}
	return nil
}

func (w *Writer) awaitLock(ctx context.Context) error {
	w.queued.Add(1)
	defer w.queued.Add(-1)
	return w.lock.LockUnless(ctx)
}

// yieldToDemand makes an exception of demand that waits for this very batch, as a drain does.
func (w *Writer) yieldToDemand(ctx context.Context) {
	const step = 20 * time.Millisecond
	for waited := time.Duration(0); waited < yieldFor && w.disk.InDemand() && !w.IsWaitedFor() && w.queued.Load() == 0 && await.Pause(ctx, step) == nil; {
		waited += step
	}
}

// writeBatch writes back the next batch, of at most mostSets from a set on, and returns where to go on.
func (w *Writer) writeBatch(ctx context.Context, disk *backing.Use, from setmap.Set, mostSets int, hurry bool) (next setmap.Set, more bool, err error) {
	if err := w.awaitLock(ctx); err != nil {
		return from, true, err
	}
	defer w.lock.Unlock()
	b, next, more := w.collect(from, func(b *batch) bool {
		return b.bytes >= batchBytes || len(b.runs) >= batchRuns || len(b.sets) >= mostSets
	})
	return next, more, b.copy(ctx, disk, hurry)
}

// pass goes once over the disk, so that all that was written before the call is on it. It
// goes on past errors, to save what it can, unless the disk takes nothing at all.
func (w *Writer) pass(ctx context.Context, disk *backing.Use, betweenBatches func()) (failure error) {
	const hopeless = 3 // batches in a row
	began, fruitless := time.Now(), 0
	for from, more := setmap.Set(0), true; more && fruitless < hopeless && ctx.Err() == nil; {
		var err error
		before := w.Counts.WrittenBack.Load()
		from, more, err = w.writeBatch(ctx, disk, from, math.MaxInt, true)
		if failure == nil {
			failure = err
		}
		if fruitless++; w.Counts.WrittenBack.Load() > before || !w.disk.Failing() {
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
		w.record.WrittenBackUpTo(began)
	}
	return failure
}
