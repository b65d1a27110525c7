package policy

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// A playlist is a file that is being read and those that follow it, as a watcher of the filesystem has mapped them.
// Reads are followed by their position in it, so a fragmented file is one stream, and so is a folder of episodes.
const (
	trackedPlaylists = 8
	// playlistPause ends a playlist. A music player may read a whole track at once.
	playlistPause = 15 * time.Minute
	// playSlack is how far from the last read a player's next may lie. The kernel reads ahead by megabytes, which end in any order.
	playSlack = 8 * mib
	// leastPlayed stands for what was read before the playlist came.
	leastPlayed = 2 * mib

	// A reader plays once it has gone on for playTime, at no more than playingRate. Scanners leave sooner, and
	// copies are faster. The faster it reads the costlier is a mistake, so it must last a second for each rateStep.
	playTime = 4 * time.Second
	rateStep = 1e6 // bytes a second
	// LongestJudging is when the fastest player has been told from a copy.
	LongestJudging = playingRate/rateStep*time.Second + playTime

	// Fetching runs ahead by playFactor times what has been played, but by no more than lasts for playAhead.
	playFactor = 256
	playAhead  = 4 * time.Hour

	// widestMetadata is the largest read that a filesystem makes for its metadata.
	widestMetadata = 256 * kib
)

// Range is bytes of a volume.
type Range struct{ Offset, Length int64 }

type extent struct {
	Range
	position int64
}

type playlist struct {
	inOrder, byOffset []extent
	// run is in positions.
	run run
}

// Foresight is what a volume has been told of its files.
type Foresight struct {
	v         *Volume
	playlists []*playlist // the newest first
	gathering int
}

// Foresee takes a playlist, in the order of its bytes.
func (f *Foresight) Foresee(at time.Time, ranges []Range) {
	v := f.v
	p, position := &playlist{run: run{began: v.instant(at), last: v.instant(at)}}, int64(0)
	for _, r := range ranges {
		if r.Offset >= 0 && r.Length > 0 && r.Length <= v.size-r.Offset {
			p.inOrder, position = append(p.inOrder, extent{r, position}), position+r.Length
		}
	}
	p.byOffset = slices.SortedFunc(slices.Values(p.inOrder), func(a, b extent) int { return cmp.Compare(a.Offset, b.Offset) })
	f.playlists = slices.Insert(f.playlists[:min(len(f.playlists), trackedPlaylists-1)], 0, p)
	f.stopGuessing(p)
}

// stopGuessing calls off what the playlist's misses have set off: around a fragment lie other files.
func (f *Foresight) stopGuessing(p *playlist) {
	v := f.v
	v.regions.open = false
	for i := range v.streams.runs {
		r := &v.streams.runs[i]
		if _, within := p.positionOf(r.end - 1); within {
			r.next, r.goal = 0, 0
		}
	}
}

// Foresees reports whether a playlist has a byte.
func (f *Foresight) Foresees(at time.Time, offset int64) bool {
	p, _ := f.find(f.v.instant(at), offset)
	return p != nil
}

func (f *Foresight) find(now instant, offset int64) (*playlist, int64) {
	f.playlists = slices.DeleteFunc(f.playlists, func(p *playlist) bool { return now-p.run.last > playlistPause })
	for _, p := range f.playlists {
		if position, within := p.positionOf(offset); within {
			return p, position
		}
	}
	return nil, 0
}

func (p *playlist) positionOf(offset int64) (position int64, within bool) {
	i := sort.Search(len(p.byOffset), func(i int) bool { return p.byOffset[i].Offset > offset }) - 1
	if i < 0 || offset >= p.byOffset[i].Offset+p.byOffset[i].Length {
		return 0, false
	}
	return p.byOffset[i].position + offset - p.byOffset[i].Offset, true
}

// followPlaylists reports whether a request goes on through a playlist, which leaves nothing to guess, and whether that is being played.
func (f *Foresight) followPlaylists(now instant, a Access) (foreseen, playing bool) {
	if len(f.playlists) == 0 || a.Write || a.Meta {
		return false, false
	}
	p, position := f.find(now, a.Offset)
	if p == nil {
		return false, false
	}
	r := &p.run
	if foreseen = r.bytes == 0 || max(position-r.end, r.end-position) <= playSlack; !foreseen {
		*r = run{began: now}
	}
	if r.bytes == 0 {
		r.start, r.end = position, position
	}
	r.end, r.bytes = max(r.end, position+a.Length), r.bytes+a.Length
	if foreseen && !a.Hit {
		f.stopGuessing(p)
		r.next = 0 // what was fetched has been evicted since, or is yet to come
	}
	return foreseen, f.judge(now, p)
}

// StillReading says that the file which has a byte is still being read, if only from the kernel's memory.
func (f *Foresight) StillReading(at time.Time, offset int64) {
	now := f.v.instant(at)
	if p, position := f.find(now, offset); p != nil {
		if p.run.bytes == 0 {
			p.run.start, p.run.end = position, position
		}
		f.judge(now, p)
	}
}

// judge reports whether a playlist that is being read is being played, and if so moves its goal.
func (f *Foresight) judge(now instant, p *playlist) (playing bool) {
	r := &p.run
	r.last = now
	lasted, skips := now-r.began, r.end-r.start > 2*r.bytes // as one does who reads the heads of small files
	if lasted < playTime || skips || r.rate(now) > min(playingRate, rateStep*lasted.Seconds()) {
		return false
	}
	played, last := max(r.length(), leastPlayed), p.inOrder[len(p.inOrder)-1]
	ahead := min(f.v.mostAhead()/f.countPlaying(now, p), played*playFactor, int64(float64(played)*playAhead.Seconds()/lasted.Seconds()))
	r.goal = min(r.end+ahead, last.position+last.Length)
	return true
}

// IsJudging reports a reader who may soon turn out to play. The disk should stay up for that, or it would be woken for each fragment.
func (f *Foresight) IsJudging(at time.Time) bool {
	now := f.v.instant(at)
	return slices.ContainsFunc(f.playlists, func(p *playlist) bool {
		r := &p.run
		return r.goal == 0 && now-r.last < playTime/2 && now-r.began < LongestJudging
	})
}

// countPlaying counts one playlist, and the others that are being played.
func (f *Foresight) countPlaying(now instant, one *playlist) (count int64) {
	for _, p := range f.playlists {
		if p == one || p.run.goal > 0 && p.run.isLive(now) {
			count++
		}
	}
	return count
}

// playlistToFetch returns the one with the least data fetched ahead of it, or nil if none wants more.
func (f *Foresight) playlistToFetch(now instant) (soonest *playlist) {
	for _, p := range f.playlists {
		if r := &p.run; max(r.next, r.end) < r.goal && now-r.last <= playlistPause && f.v.wear.left(now, r.share()) >= f.v.setSize &&
			(soonest == nil || r.next-r.end < soonest.run.next-soonest.run.end) {
			soonest = p
		}
	}
	return soonest
}

func (f *Foresight) nextForeseen(now instant) (Fetch, bool) {
	v := f.v
	p := f.playlistToFetch(now)
	if p == nil {
		return Fetch{}, false
	}
	position := max(p.run.next, p.run.end)
	e := p.inOrder[sort.Search(len(p.inOrder), func(i int) bool { return p.inOrder[i].position > position })-1]
	offset := e.Offset + position - e.position
	set := v.wholeSet(v.setOf(offset), setmap.Cold)
	if slot, ok := v.lookup(v.setOf(offset)); ok {
		v.sets.Touch(slot) // or the rest of this burst might evict it
	}
	length := min(e.Offset+e.Length, set.Offset+set.Length) - offset
	p.run.next = position + length
	return v.aligned(Access{Offset: offset, Length: length}, setmap.BlockSize, set.Class), true
}

// HasRoomForMetadata is false where more would evict what was gathered before, or take the budget's reserve.
func (f *Foresight) HasRoomForMetadata(at time.Time) bool {
	v := f.v
	return v.sets.Count(setmap.Kept) < v.sets.Slots()*7/16 && v.wear.left(v.instant(at), firstShare) >= v.setSize
}

// BeginGathering takes small reads for metadata until EndGathering: filesystems mark only some of theirs, and NBD none.
func (f *Foresight) BeginGathering() { f.gathering++ }

// EndGathering undoes one BeginGathering.
func (f *Foresight) EndGathering() { f.gathering-- }

func (f *Foresight) isGathered(a Access) bool {
	return f.gathering > 0 && !a.Write && a.Length <= widestMetadata
}
