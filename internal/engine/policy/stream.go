package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	trackedRuns = 16
	// runSlack is how far from a run's end a request may land and still continue it: requests
	// overtake each other, and files have small holes.
	runSlack = 256 * kib
	// streamBytes of reading make a run a stream.
	streamBytes = 2 * mib
	// streamPause ends a stream.
	streamPause = 2 * time.Minute
	// A stream is read ahead by aheadFactor times what it has read, but by no more than lasts it aheadTime.
	aheadFactor = 128
	aheadTime   = 2 * time.Hour
	// A stream is taken for a film once it has gone on for playingBytes or playingTime, which a torrent's piece
	// or a photo does not, at no more than playingRate: the 128 Mbit/s of an Ultra HD Blu-ray.
	playingBytes = 32 * mib
	playingTime  = time.Minute
	playingRate  = 16e6
	// fastRate is beyond most films but those copied whole from a disc, and within reach of a backup over an uplink.
	fastRate = 3e6
	// firstAhead bounds the lead of any other stream. It lasts a film until it is known for one.
	firstAhead = 256 * mib
	// What lies past the end of an extent is fetched in vain, so a lead leaves budget for this many more.
	leadsLeft = 6
)

// run is a sequence of requests, each next to the last.
type run struct {
	start, end  int64
	bytes       int64
	write       bool
	began, last instant
	priority    instant // the run with the lowest is forgotten first: last, plus a bonus for its length
	// Read-ahead has been handed out up to next, and is wanted up to goal.
	next, goal int64
	playing    bool // the lead was planned for a film, and is no part of a sweep
}

func (r *run) length() int64 { return min(r.bytes, r.end-r.start) }

// isStream asks more of writes: a saved file belongs to the working set, but a backup does not.
func (r *run) isStream(capacity int64) bool {
	if r.write {
		return r.length() > capacity/16
	}
	return r.length() >= streamBytes
}

// rate is in bytes a second.
func (r *run) rate(now instant) float64 {
	return float64(r.length()) / max((now-r.began).Seconds(), 0.001)
}

func (r *run) isPlaying() bool {
	return (r.length() >= playingBytes || r.last-r.began >= playingTime) && r.rate(r.last) <= playingRate
}

// share is where the wear budget ends for a stream. Each byte buys less sleep the faster it is read.
func (r *run) share() float64 {
	if r.rate(r.last) > fastRate {
		return fastStreamShare
	}
	return streamShare
}

func (r *run) isLive(now instant) bool { return r.bytes > 0 && now-r.last < streamPause }

type streams struct {
	runs      [trackedRuns]run
	wantAhead bool // some run may want read-ahead
}

// find returns the run that a request continues, or nil.
func (s *streams) find(a Access) *run {
	slack := max(runSlack, 4*a.Length)
	for i := range s.runs {
		if r := &s.runs[i]; uint64(a.Offset-r.end+slack) <= uint64(2*slack) && r.write == a.Write && r.bytes > 0 {
			return r
		}
	}
	return nil
}

// follow adds a request to its run, or starts one. continues is whether it begins exactly where the run ended.
func (s *streams) follow(now instant, a Access) (r *run, continues bool) {
	if r = s.find(a); r == nil || !r.isLive(now) {
		if r == nil {
			r = s.leastUseful()
		}
		*r = run{start: a.Offset, write: a.Write, began: now}
	}
	continues = r.bytes > 0 && a.Offset == r.end
	r.end, r.bytes, r.last = max(r.end, a.end()), r.bytes+a.Length, now
	r.priority = 1 + now + streamPause/(streamBytes/runSlack)*instant(min(r.length(), streamBytes)/runSlack)
	return r, continues
}

// leastUseful picks the run to forget: the oldest, but with a head start for long ones, so that a
// flood of random requests does not push out a film.
func (s *streams) leastUseful() *run {
	worst := &s.runs[0]
	for i := range s.runs {
		if s.runs[i].priority < worst.priority {
			worst = &s.runs[i]
		}
	}
	return worst
}

// countStreams returns the number of live streams of writes, or of reads.
func (v *Volume) countStreams(now instant, write bool) (count int64) {
	for i := range v.streams.runs {
		if r := &v.streams.runs[i]; r.write == write && r.isStream(v.capacity) && r.isLive(now) {
			count++
		}
	}
	return count
}

// mostAhead bounds all read-ahead. Cold sets are safe from eviction up to a quarter of the cache, some of which is left to other uses.
func (v *Volume) mostAhead() int64 { return max(v.capacity*3/16, min(v.room()/2, v.capacity/4)) }

// planReadAhead moves a stream's goal, in long strides so that the disk can sleep between them.
func (v *Volume) planReadAhead(now instant, r *run, missed, returns bool) {
	if r.goal == 0 {
		v.inheritReadAhead(r)
	}
	most := v.mostAhead()
	window := min(most, r.length()*aheadFactor, int64(r.rate(now)*aheadTime.Seconds()))
	playing := r.isPlaying()
	if !playing && v.room() < v.capacity/4 {
		window = min(window, firstAhead)
	}
	window = min(window, max(v.wear.left(now, r.share())/leadsLeft, firstAhead))
	if !missed && r.goal-r.end > min(window, (r.goal-r.start))/8 {
		return
	}
	if r.playing = playing; !playing && !returns && v.shutsOut(now) {
		return
	}
	if missed {
		r.next = r.end // what was fetched has been evicted since, or is yet to come
	}
	r.next, r.goal = max(r.next, r.end), min(r.end+min(window, most/v.countStreams(now, false)), v.size)
	v.streams.wantAhead = true
}

// inheritReadAhead spares a new burst when a stream only jumped, as between the extents of a file.
func (v *Volume) inheritReadAhead(r *run) {
	for i := range v.streams.runs {
		if old := &v.streams.runs[i]; old != r && old.end <= r.end && r.end < old.next {
			r.next, r.goal = old.next, old.goal
			*old = run{}
		}
	}
}

// streamToReadAhead returns the stream with the least data fetched ahead of it, or nil if none wants more.
func (v *Volume) streamToReadAhead(now instant) (soonest *run) {
	if !v.streams.wantAhead {
		return nil
	}
	for i := range v.streams.runs {
		r := &v.streams.runs[i]
		if max(r.next, r.end) < r.goal && r.isLive(now) && (soonest == nil || r.next-r.end < soonest.next-soonest.end) && v.affordsAhead(now, r) {
			soonest = r
		}
	}
	v.streams.wantAhead = soonest != nil
	return soonest
}

func (v *Volume) affordsAhead(now instant, r *run) bool {
	if !r.playing {
		return v.wear.maySpeculate(now, v.setSize)
	}
	return v.wear.left(now, r.share()) >= v.setSize
}

func (v *Volume) nextAhead(now instant) (Fetch, bool) {
	r := v.streamToReadAhead(now)
	if r == nil {
		return Fetch{}, false
	}
	set := v.setOf(max(r.next, r.end))
	if slot, ok := v.lookup(set); ok {
		v.sets.Touch(slot) // or the rest of this burst might evict it
	} else if !r.playing {
		v.chargeSweep(now)
		v.wear.useRation(now, v.setSize)
	}
	fetch := v.wholeSet(set, setmap.Cold)
	r.next = fetch.Offset + fetch.Length
	return fetch, true
}
