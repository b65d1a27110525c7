package sim

import (
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
	"github.com/ssdcached/ssdcached/pkg/setmap"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

const (
	// The SSD is a plain SATA one, and never has a queue.
	ssdLatency = 100 * time.Microsecond
	ssdRate    = 500e6
	// longestQueue bounds the memory that an overloaded disk takes. Past it, reads complete early, but still cost their time.
	longestQueue  = 4096
	touchInterval = 100 * time.Millisecond // as in the engine
	never         = time.Duration(1<<63 - 1)
)

// origin is when a trace starts. Any time gives the same result, but sums are quickest on one with a monotonic reading.
var origin = time.Now()

// diskRead is a read on its way from the disk.
type diskRead struct {
	asked, done time.Duration
	keep        policy.Fetch  // within one set
	miss        policy.Access // the request that waits for it, unless its Length is zero
}

// daemon stands in for the engine and the spin-down controller, with one volume in write-back mode.
type daemon struct {
	config Config
	result *Result
	cache  contents
	plan   *policy.Volume
	sleep  *spindown.Policy
	arm    *arm
	meter  meter
	waits  histogram

	hitBytes int64

	now            time.Duration
	touchesApplied time.Duration
	busyUntil      time.Duration // when the disk will have done all that it has been given
	asleep         bool
	asleepSince    time.Duration
	stopping       bool // the timeout has passed, and the last fetches and write-back are under way
	reads          []diskRead
	inFlight       map[setmap.Set]policy.Fetch // the latest of reads that will fill some of each set

	dirtySince time.Duration // of the oldest dirty data
	pass       []setmap.Set  // what is left of this pass of write-back, in disk order
	passBegan  time.Duration
	passes     int  // made so far by the write-back in progress
	lastPass   bool // this pass leaves the disk as the volume was at one instant
	forecasts  []forecast
}

func newDaemon(config Config, duration time.Duration, result *Result) *daemon {
	sets := setmap.New(int(config.CacheSize/config.SetSize), int(config.SetSize/blockSize))
	sets.AddVolume(0, int((config.DiskSize+config.SetSize-1)/config.SetSize))
	plan := policy.New(sets, policy.Settings{FillBudget: config.FillBudget}, origin).AddVolume(0, config.DiskSize)
	plan.Configure(policy.VolumeSettings{MaxDirtyAge: config.MaxDirtyAge, Placement: string(config.Placement)})
	return &daemon{
		config: config, result: result, plan: plan,
		cache:    contents{Map: sets, partial: make([][]uint8, sets.Slots())},
		sleep:    spindown.NewPolicy(spindown.Settings{Idle: config.Idle, MaxSpinUps: config.MaxSpinUps, BreakEven: config.Drive.BreakEven()}, origin),
		arm:      newArm(config.Drive, config.DiskSize),
		meter:    meter{drive: config.Drive, duration: duration},
		inFlight: map[setmap.Set]policy.Fetch{},
	}
}

func (d *daemon) clock() time.Time { return origin.Add(d.now) }

func (d *daemon) play(r trace.Request) {
	for ; len(d.forecasts) > 0 && d.forecasts[0].from <= r.Time; d.forecasts = d.forecasts[1:] {
		d.advance(d.forecasts[0].from)
		d.plan.Place(d.forecasts[0].best)
	}
	d.advance(r.Time)
	a := policy.Access{Offset: r.Offset, Length: r.Length, Write: r.Op == trace.Write, Meta: r.Meta}
	switch {
	case a.Write:
		d.write(a)
	case d.cache.holds(a.Offset, a.Length):
		a.Hit = true
		d.result.ReadHits++
		d.hitBytes += a.Length
		d.served(a, ssdTime(a))
	default:
		d.miss(a)
	}
}

func ssdTime(a policy.Access) time.Duration { return ssdLatency + seconds(float64(a.Length)/ssdRate) }

func (d *daemon) served(a policy.Access, latency time.Duration) {
	now := d.clock()
	d.waits.add(latency)
	d.plan.Observe(now, a)
	d.plan.Timed(now, a, latency)
	d.maintain()
}

// maintain applies the touches now and then, and evicts in a batch once half of the reserve is used.
func (d *daemon) maintain() {
	if d.now-d.touchesApplied >= touchInterval {
		d.cache.ApplyTouches()
		d.touchesApplied = d.now
	}
	if d.cache.Free() <= d.cache.Reserve()/2 {
		d.cache.refillPool()
	}
}

func (d *daemon) write(a policy.Access) {
	latency := ssdTime(a)
	for p := range d.cache.pieces(a.Offset, a.Length) {
		if d.cache.DirtySets() == 0 {
			d.dirtySince = d.now
		}
		for d.mustWait(p) || !d.cache.write(p) {
			d.demand("cache-full", d.writeBack)
			latency = d.busyUntil - d.now
		}
	}
	d.result.SSDWrittenBytes += a.Length
	d.served(a, latency)
}

// mustWait holds a flood back from a set that is not dirty yet.
func (d *daemon) mustWait(p piece) bool {
	if slot, ok := d.cache.slot(p.set); ok && d.cache.HasDirty(slot) {
		return false
	}
	return policy.FloodMustWait(d.cache.Map, d.cache.DirtySets()) && d.plan.IsFlooded(d.clock())
}

// miss reads what is lacking, set by set. The request ends with the last of those reads.
func (d *daemon) miss(a policy.Access) {
	d.demand("read-miss", func() {
		last := diskRead{asked: d.now, miss: a}
		for p := range d.cache.pieces(a.Offset, a.Length) {
			if d.cache.holds(p.start, p.end-p.start) || d.isInFlight(p) {
				continue
			}
			if last.keep.Length > 0 {
				d.enqueue(diskRead{keep: last.keep})
			}
			last.keep = d.plan.OnMiss(d.clock(), policy.Access{Offset: p.start, Length: p.end - p.start, Meta: a.Meta})
			if last.keep.Length > 0 {
				p.start, p.end = last.keep.Offset, last.keep.Offset+last.keep.Length
			}
			start, end := d.cache.lacking(p.start, p.end-p.start)
			d.readDisk(start, end-start)
		}
		d.enqueue(last)
	})
}

// isInFlight reports whether a read that is already on its way will bring a piece.
func (d *daemon) isInFlight(p piece) bool {
	keep := d.inFlight[p.set]
	return keep.Offset <= p.start && p.end <= keep.Offset+keep.Length
}

func (d *daemon) enqueue(read diskRead) {
	read.done = d.busyUntil
	if read.keep.Length > 0 {
		d.inFlight[d.cache.setOf(read.keep.Offset)] = read.keep
	}
	if d.reads = append(d.reads, read); len(d.reads) > longestQueue {
		d.completeRead()
	}
}

// completeRead completes the oldest read.
func (d *daemon) completeRead() {
	read := d.reads[0]
	if len(d.reads) == 1 {
		d.reads = d.reads[:0] // keeps the array, for the usual queue of one
	} else {
		d.reads = d.reads[1:]
	}
	if set := d.cache.setOf(read.keep.Offset); read.keep.Length > 0 && d.inFlight[set] == read.keep {
		delete(d.inFlight, set)
	}
	if written := d.cache.fill(read.keep.Offset, read.keep.Length, read.keep.Class); written > 0 {
		d.result.FilledBytes += written
		d.result.SSDWrittenBytes += written
		d.plan.Filled(d.clock(), written)
	}
	if read.miss.Length > 0 {
		d.served(read.miss, read.done-read.asked)
	} else {
		d.maintain()
	}
}

// demand does work that cannot wait: it wakes the disk, and restarts the idle clock.
func (d *daemon) demand(reason string, work func()) {
	d.sleep.Needed(d.clock())
	d.busyUntil = max(d.busyUntil, d.now)
	if d.asleep {
		d.meter.standby(d.asleepSince, d.now)
		d.meter.spinUp(d.now)
		d.sleep.SpunUp(d.clock())
		d.result.Wakes[reason]++
		d.busyUntil += d.config.Drive.SpinUpTime
	}
	d.asleep, d.stopping = false, false
	work()
	d.sleep.Needed(origin.Add(d.busyUntil))
	if d.config.needed != nil {
		d.config.needed(d.now, d.busyUntil)
	}
}

func (d *daemon) occupy(offset, length int64) {
	start := max(d.busyUntil, d.now)
	d.busyUntil = start + d.arm.serve(offset, length)
	d.meter.transfer(start, d.busyUntil)
}

func (d *daemon) readDisk(offset, length int64) {
	d.result.DiskReadBytes += length
	d.occupy(offset, length)
}

func (d *daemon) writeDisk(offset, length int64) {
	d.result.DiskWrittenBytes += length
	d.occupy(offset, length)
}

// advance lets the disk work and sleep until the given time.
func (d *daemon) advance(until time.Duration) {
	for {
		for len(d.reads) > 0 && d.reads[0].done <= until {
			d.now = max(d.now, d.reads[0].done)
			d.completeRead()
		}
		if d.busyUntil > until {
			break
		}
		d.now = max(d.now, d.busyUntil)
		next := d.background()
		if next > until {
			break
		}
		d.now = next
	}
	d.now = max(d.now, until)
}

// background gives an idle disk its next job, and returns when to look again.
func (d *daemon) background() (next time.Duration) {
	now, dirty := d.clock(), d.cache.DirtySets()
	backlog := policy.Backlog{DirtySets: dirty, DirtySince: origin.Add(d.dirtySince), CacheDirtySets: dirty, Mixed: d.passes > 0}
	urgency := d.plan.WriteBack(now, backlog)
	switch {
	case urgency == policy.CacheFull:
		d.demand("cache-full", d.writeBack)
	case urgency == policy.TooOld:
		d.demand("dirty-age", d.writeBack)
	case d.asleep:
		return d.nextWriteBack(now, backlog)
	case d.fetch(now):
	case backlog.DirtySets > 0 && (urgency == policy.WhileAwake || d.stopping):
		d.writeBack()
	case d.stopping:
		d.asleep, d.asleepSince, d.stopping = true, d.now, false
	default:
		stop := d.sleep.SleepAt(now).Sub(origin)
		d.stopping = stop <= d.now
		return min(max(stop, d.now), d.nextWriteBack(now, backlog))
	}
	return d.now
}

// nextWriteBack is when the backlog will have grown more urgent by age alone.
func (d *daemon) nextWriteBack(now time.Time, backlog policy.Backlog) time.Duration {
	if at, ok := d.plan.NextWriteBack(now, backlog); ok {
		return at.Sub(origin)
	}
	return never
}

func (d *daemon) fetch(now time.Time) bool {
	for d.plan.WantsFetch(now) {
		keep, ok := d.plan.NextFetch(now)
		if !ok {
			break
		}
		if start, end := d.cache.lacking(keep.Offset, keep.Length); start < end {
			d.readDisk(start, end-start)
			d.enqueue(diskRead{keep: keep})
			return true
		}
	}
	return false
}

// writeBack cleans one set. Sets that turn dirty during a pass wait for the next.
func (d *daemon) writeBack() {
	if len(d.pass) == 0 {
		d.lastPass = d.cache.Usage(0).DirtyBlocks*blockSize <= policy.AtOnce(d.passes, d.stopping)
		d.passes++
		d.pass, d.cache.dirty, d.passBegan = d.cache.dirty, nil, d.now
		slices.Sort(d.pass)
	}
	d.cache.clean(d.pass[0], d.writeDisk)
	if d.pass = d.pass[1:]; len(d.pass) == 0 {
		if d.dirtySince = d.passBegan; d.lastPass || d.cache.DirtySets() == 0 {
			d.passes = 0
		}
	}
}

// finish completes the last reads. Dirty data stays on the SSD, as it does in the baselines.
func (d *daemon) finish() {
	for len(d.reads) > 0 {
		d.now = max(d.now, d.reads[0].done)
		d.completeRead()
	}
	if d.asleep {
		d.meter.standby(d.asleepSince, d.meter.duration)
	}
	d.result.BehindSeconds = d.meter.overtime.Seconds()
	d.result.Outcome, d.result.Latency = d.meter.total(), d.waits.summary()
}
