package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Filesystems keep related data together, so the best guess at the next miss is near an earlier one.
// Each miss starts a region, which grows outwards in strides. The region with the most weight for its width grows next.
const (
	trackedRegions = 256
	// stride keeps seeking to a small part of the time spent fetching.
	stride = 8 * mib
	// farthestReach is how far a region may grow each way, if the cache is large enough.
	farthestReach = gib
	// When the budget or the allowance is short, a miss sets off one bout of guessing, and its own region comes first.
	// Regions then grow only to nearReach, which covers a folder of documents.
	nearReach = 256 * mib

	// A write, or a hit on a guess, also shows where the user is busy, but counts for less than a miss.
	missWeight = 1.0
	hintWeight = 0.05
)

// A guess is a set that is fetched because it lies near a miss. Guessing stops when too few first reads
// are hits. A quiet disk has too few reads to judge that, so guesses also use up a credit, which hits renew.
const (
	guessingPays  = 0.15 // the least share of first reads of a set that must be hits
	creditLimit   = 8 * gib
	creditForWin  = gib
	creditForMiss = 32 * mib
	// A miss near one of this many earlier ones counts as a good guess, which lets stopped guessing resume.
	recentMisses = 8
	// jobPause without a miss ends a job. What a night's scan has shown says nothing about the morning's work.
	jobPause = 30 * time.Minute
)

// region is a range of sets that has been offered for fetching. All positions are set numbers.
type region struct {
	low, high   int64 // offered so far; high is past the end
	first, last int64 // the lowest and the highest set that was used
	weight      float32
	score       float32 // weight divided by width
}

type regions struct {
	v         *Volume
	all       [trackedRegions]region
	latest    *region // of the latest miss
	next, end int64   // the stride that is being handed out
	open      bool    // there has been a miss since the guessing last stopped
	sinceMiss int64   // bytes offered
	debt      int64   // bytes offered and not yet earned back

	recent   [recentMisses]int64
	misses   int
	lastMiss instant
	lastNeed instant // the disk would have been needed then, but for guesses
	woke     bool    // the latest miss came after a pause
}

// reach is how many sets a region may grow each way.
func (s *regions) reach() int64 { return min(s.v.capacity/16, farthestReach) / s.v.setSize }

func (s *regions) nearBout() int64 { return min(s.v.capacity/16, 2*nearReach) }

func (s *regions) guessesNearOnly(now instant) bool {
	v := s.v
	return v.wear.isRationing(now) || v.allowance.left(now) < v.setSize
}

// timeMiss notes when a read missed.
func (s *regions) timeMiss(now instant) {
	if now-s.lastMiss >= jobPause {
		s.v.guessing, s.v.widening = payoff{}, payoff{}
	}
	if gap := now - s.lastMiss; gap >= time.Second { // closer misses are one opening of a file
		s.woke = gap >= sweepPause
	}
	s.lastMiss, s.lastNeed = now, now
}

// timeWin pays for another bout of guessing if a guess has saved a wake.
func (s *regions) timeWin(now instant) {
	if now-s.lastNeed >= sweepPause {
		s.v.wear.useRation(now, -s.nearBout())
	}
	s.lastNeed = now
}

func (s *regions) noteMiss(set setmap.Set) {
	for _, earlier := range s.recent[:min(s.misses, recentMisses)] {
		if distance := max(earlier-int64(set), int64(set)-earlier); distance > 0 && distance <= s.reach()/4 {
			s.guessedRight()
			break
		}
	}
	s.v.guessing.try()
	s.recent[s.misses%recentMisses] = int64(set)
	s.misses++
	s.open, s.sinceMiss, s.debt = s.v.guessing.pays(guessingPays), 0, max(s.debt-creditForMiss, 0)
	if !s.open {
		return
	}
	// If a region covers the miss, then what it fetched is gone, and it starts again.
	place, _ := s.find(set)
	*place, s.latest = newRegion(set, missWeight), place
}

// noteUse lets the next wake fetch further around a set that was used without the disk.
func (s *regions) noteUse(set setmap.Set) {
	if s.misses == 0 || !s.v.guessing.pays(guessingPays) {
		return
	}
	if place, covers := s.find(set); covers {
		place.first, place.last = min(place.first, int64(set)), max(place.last, int64(set))
	} else if fresh := newRegion(set, hintWeight); fresh.score > place.score {
		*place = fresh
	}
}

func (s *regions) guessedRight() {
	s.v.guessing.win()
	s.debt = max(s.debt-creditForWin, 0)
}

func newRegion(set setmap.Set, weight float32) region {
	at := int64(set)
	return region{low: at, high: at, first: at, last: at, weight: weight, score: weight}
}

// find returns the region that covers a set, or else the one that can best be spared.
func (s *regions) find(set setmap.Set) (place *region, covers bool) {
	place, least := &s.all[0], s.all[0].score
	for i := 0; i < trackedRegions && least > 0; i++ {
		region := &s.all[i]
		if uint64(int64(set)-region.low) <= uint64(region.high-region.low) && region.weight > 0 {
			return region, true
		}
		if region.score < least {
			place, least = region, region.score
		}
	}
	return place, false
}

func (s *regions) mayGuess(now instant) bool {
	v := s.v
	if !s.open {
		return false
	}
	// In a full cache, guesses evict earlier guesses and what was read ahead of a stream.
	hasRoom := v.room() > v.capacity/4 || s.sinceMiss < v.capacity/16 && v.countStreams(now, false) == 0
	s.open = hasRoom && s.debt < creditLimit && v.guessing.pays(guessingPays) && !v.shutsOut(now) && s.affordsGuess(now)
	return s.open
}

// affordsGuess lets the bout after a wake overdraw the allowance, which the far guesses of the wake before may have used up.
func (s *regions) affordsGuess(now instant) bool {
	v := s.v
	if !v.wear.maySpeculate(now, v.setSize) {
		return false
	}
	if !s.guessesNearOnly(now) {
		return true
	}
	left := v.allowance.left(now)
	return s.sinceMiss < s.nearBout() && (left >= v.setSize || s.woke && left > -overdraft/2)
}

func (s *regions) nextAround(now instant) (Fetch, bool) {
	v := s.v
	if !s.mayGuess(now) || s.next == s.end && !s.growRegion(now) {
		s.open = false
		return Fetch{}, false
	}
	set := setmap.Set(s.next)
	s.next++
	if _, mapped := v.lookup(set); !mapped {
		s.sinceMiss += v.setSize
		s.debt += v.setSize
		v.wear.useRation(now, v.setSize)
	}
	return v.wholeSet(set, setmap.Cold), true
}

// growRegion picks the next stride, on the side where the best region is narrower.
func (s *regions) growRegion(now instant) bool {
	v := s.v
	reach, sets := s.reach(), (v.size+v.setSize-1)/v.setSize
	near := s.guessesNearOnly(now)
	if near {
		reach = max(min(v.capacity/256, nearReach)/v.setSize, 1)
	}
	bounds := func(s *region) (floor, ceiling int64) { return max(s.first-reach, 0), min(s.last+reach, sets) }
	var best *region
	for i := 0; i < trackedRegions && s.all[i].weight > 0; i++ {
		region := &s.all[i]
		if floor, ceiling := bounds(region); region.low <= floor && region.high >= ceiling {
			continue
		}
		if near && region == s.latest {
			best = region
			break
		}
		if best == nil || region.score > best.score {
			best = region
		}
	}
	if best == nil {
		return false
	}
	step := max(stride/v.setSize, 1)
	floor, ceiling := bounds(best)
	if best.low <= floor || best.high < ceiling && best.high-best.last <= best.first-best.low+1 {
		s.next, s.end = best.high, min(best.high+step, ceiling)
		best.high = s.end
	} else {
		s.next, s.end = max(best.low-step, floor), best.low
		best.low = s.next
	}
	best.score = best.weight / float32(best.high-best.low+1)
	return true
}
