package cache

import (
	"context"
	"errors"
	"time"

	"github.com/ssdcached/ssdcached/internal/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	busyTick       = 100 * time.Millisecond
	idleTick       = 5 * time.Second
	cleanTick      = time.Minute // with nothing to write anywhere
	commitInterval = 5 * time.Second

	firstBackOff = time.Second
	lastBackOff  = 5 * time.Minute
)

// callAttention makes sure that housekeeping runs soon. While requests flow it is one atomic load.
func (c *Cache) callAttention() {
	if !c.attentive.Load() && !c.attentive.Swap(true) {
		c.attention.Raise()
	}
}

// keepHouse does the cache's background work, none of which involves a disk.
func (c *Cache) keepHouse() {
	timer := time.NewTimer(idleTick)
	defer timer.Stop()
	committed := time.Now()
	for {
		select {
		case <-c.life.Done():
			return
		case <-c.attention:
		case <-timer.C:
			// Having stood down, look once more: a request may have just seen us attentive.
			if !c.anyUnobserved() {
				c.attentive.Store(false)
			}
		}
		for _, v := range c.Volumes() {
			if v.hasWork() {
				v.work.Raise()
			}
		}
		c.checkSSD()
		c.sets.ApplyTouches()
		if c.sets.Free() <= c.sets.Reserve()/2 {
			c.refillPool()
		}
		if !c.hasUncommitted() {
			committed = time.Now()
		} else if c.handover.Crowded() || time.Since(committed) >= commitInterval {
			_ = c.commit() // a failure degrades the cache, and is logged there
			committed = time.Now()
		}
		switch {
		case c.attentive.Load():
			timer.Reset(busyTick)
		case c.sets.DirtySets() > 0 || c.hasUncommitted():
			timer.Reset(idleTick)
		default:
			timer.Reset(cleanTick)
		}
	}
}

func (c *Cache) anyUnobserved() bool {
	c.planMu.Lock()
	defer c.planMu.Unlock()
	for _, v := range c.Volumes() {
		if v.accesses.head.Load() != v.accesses.tail {
			return true
		}
	}
	return false
}

// Nudge tells the volume that its disk has come up, so that work which waits for that starts at once.
func (v *Volume) Nudge() { v.work.Raise() }

func (v *Volume) hasWork() bool {
	v.c.planMu.Lock()
	wantsFetch := v.plan.WantsFetch(v.observeAll())
	v.c.planMu.Unlock()
	return wantsFetch || v.urgency() != policy.None
}

func (v *Volume) urgency() policy.Urgency {
	since, usage := v.noteDirtyAge(), v.usage()
	if usage.DirtySets == 0 {
		return policy.None
	}
	if v.waitingToFit.Load() > 0 {
		return policy.CacheFull
	}
	v.c.planMu.Lock()
	defer v.c.planMu.Unlock()
	return v.plan.WriteBack(time.Now(), policy.Backlog{
		DirtySets: usage.DirtySets, DirtySince: since, CacheDirtySets: v.c.sets.DirtySets(), Mixed: v.group().unfinished(),
	})
}

// keepDisk does a volume's background work. Each volume has its own, so a slow disk holds up no other.
func (v *Volume) keepDisk(life context.Context) {
	tidy := time.NewTicker(closeInterval)
	defer tidy.Stop()
	var backOff time.Duration
	var retryAt time.Time
	var retry <-chan time.Time
	var quietSince uint64
	for {
		select {
		case <-life.Done():
			return
		case <-v.work:
		case <-retry:
		case <-tidy.C:
			quietSince = v.tidy(quietSince)
		}
		if v.alignGroup(); !v.isOnline() {
			continue
		}
		if v.watch.Unmeasured() {
			v.sealIfUp()
		}
		if !v.stuck.Load() || !time.Now().Before(retryAt) {
			err := v.writeBackAsDue(life)
			if v.stuck.Store(err != nil && life.Err() == nil); v.stuck.Load() {
				backOff = min(max(2*backOff, firstBackOff), lastBackOff)
				retryAt, retry = time.Now().Add(backOff), time.After(backOff)
				v.counters.writeBackErrors.Add(1)
				v.c.log.Error("write-back failed; the data stays dirty in the cache", "volume", v.Info().Name, "retry_in", backOff, "error", err)
				v.c.room.fire()
			} else {
				backOff = 0
			}
		}
		v.wholeIfClean()
		v.fetchWhileUp(life)
	}
}

// tidy closes quiet sets, and seals a disk that is up. It returns what to pass next time.
func (v *Volume) tidy(quietSince uint64) uint64 {
	if v.hasOpenSets() {
		v.closeQuietSets(quietSince)
		v.c.callAttention()
	}
	quietSince = v.ageOpenSets()
	if v.needsSeal() {
		v.sealIfUp()
	}
	return quietSince
}

func (v *Volume) writeBackAsDue(ctx context.Context) error {
	mode := Mode(v.mode.Load())
	switch {
	case v.c.journalFailed():
		return v.retire(ctx)
	case (mode != WriteBack || v.whole.through.Load() || v.c.degraded.Load()) && v.usage().DirtySets > 0:
		if err := v.Drain(ctx, nil); errors.Is(err, errJournal) {
			return v.retire(ctx)
		} else if err != nil {
			return err
		}
	}
	if (mode == PassThrough || v.c.degraded.Load()) && v.usage().Sets > 0 {
		return v.evictAll(false)
	}
	if reason := v.whole.asked.Swap(nil); reason != nil && v.group().any((*Volume).isDirty) {
		err := v.writeBackNow(ctx, *reason)
		if err != nil {
			v.whole.asked.CompareAndSwap(nil, reason)
		}
		return err
	}
	switch v.urgency() {
	case policy.TooOld:
		return v.writeBackNow(ctx, reasonDirtyAge)
	case policy.CacheFull:
		return v.withDisk(reasonCacheFull, 0, 0, func(disk *diskUse) error { return v.writeBackNext(ctx, disk, true) })
	case policy.WhileAwake:
		return v.writeBackWhileUp(ctx)
	}
	return v.trimIfUp(ctx)
}

// writeBackNext writes back one batch, sweeping the disk like a lift, and asks to be called again.
func (v *Volume) writeBackNext(ctx context.Context, disk *diskUse, hurry bool) (err error) {
	if v.cursor == 0 {
		v.sweepBegan = time.Now()
	}
	var more bool
	before := v.usage()
	// A batch leaves most of the backlog, so that the disk has work while writers fill what it has freed.
	v.cursor, more, err = v.writeBackBatch(ctx, disk, v.cursor, max(before.DirtySets/4, writeBackDepth), hurry)
	if err != nil {
		v.sweepBegan = time.Time{}
		return err
	}
	if !more {
		v.advanceDirtyAge(v.sweepBegan)
	}
	// Without progress, as when every dirty block is being rewritten, the next tick is soon enough.
	if more || v.usage().DirtyBlocks < before.DirtyBlocks || v.waitingToFit.Load() > 0 {
		v.work.Raise()
	}
	return nil
}

// forgottenBlocks were clean in a set that was open at a crash.
type forgottenBlocks struct {
	set    setmap.Set
	blocks setmap.Bitmap
}

func (v *Volume) fetchWhileUp(ctx context.Context) {
	v.c.planMu.Lock()
	wanted := v.plan.WantsFetch(v.observeAll())
	v.c.planMu.Unlock()
	if !wanted && len(v.refetch) == 0 || v.modeNow() == PassThrough {
		return
	}
	disk := v.borrowDisk()
	if disk == nil {
		return
	}
	defer disk.release()
	goOn := func() bool {
		if v.waitingToFit.Load() > 0 || v.c.degraded.Load() {
			v.work.Raise()
			return false
		}
		return true
	}
	for ; len(v.refetch) > 0 && goOn() && ctx.Err() == nil; v.refetch = v.refetch[1:] {
		var bounds extent
		for run := range v.refetch[0].blocks.Runs() {
			if bounds.length() == 0 {
				bounds = bytesOf(run)
			}
			bounds.end = bytesOf(run).end
		}
		_ = v.fetchRange(disk, policy.Fetch{Offset: v.setOffset(v.refetch[0].set) + bounds.start, Length: bounds.length(), Class: setmap.Normal})
	}
	v.fetchAhead(ctx, disk, goOn)
}

var errNoRoom = errors.New("no slot can be had")

// fetchAhead fetches what the policy asks for, one request at a time, so that demand waits behind at most one.
func (v *Volume) fetchAhead(ctx context.Context, disk *diskUse, goOn func() bool) {
	for ctx.Err() == nil && goOn() {
		v.c.planMu.Lock()
		next, ok := v.plan.NextFetch(v.observeAll())
		v.c.planMu.Unlock()
		if !ok || v.fetchRange(disk, next) != nil {
			return
		}
	}
}

func (v *Volume) fetchRange(disk *diskUse, f policy.Fetch) error {
	for _, p := range v.pieces(f.Offset, min(f.Length, v.size-f.Offset)) {
		room, err := v.fetch(p, f.Class, func(body func(*diskUse) error) error { return body(disk) })
		if err != nil {
			return err
		}
		if !room {
			return errNoRoom
		}
	}
	return nil
}
