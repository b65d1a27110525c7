package policy

import (
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Filesystems keep related data together, so the best guess at the next miss is near an earlier one.
// Each miss starts a site, which grows outwards in strides. The heaviest site for its width grows next.
const (
	trackedSites = 256
	// stride keeps seeking to a small part of the time spent fetching.
	stride = 8 * mib
	// farthestReach is how far a site may grow each way, if the cache is large enough.
	farthestReach = gib

	// A write, or a hit on a guess, also shows where the user is busy, but counts for less than a miss.
	missWeight = 1.0
	hintWeight = 0.05
)

// Guessing backs off in two ways. On a busy disk, too few of the reads turn out to be guessed. On a
// quiet one there are too few reads to tell, so it runs on credit, which only good guesses renew.
const (
	guessingPays  = 0.15 // the least share of first reads of a set that must be hits
	creditLimit   = 8 * gib
	creditForWin  = gib
	creditForMiss = 32 * mib
	// A miss near one of the last few would have been guessed. That is how guessing gets going again.
	recentMisses = 8
)

// site is a range of sets that has been offered for fetching. All positions are set numbers.
type site struct {
	low, high   int64 // offered so far; high is past the end
	first, last int64 // the lowest and the highest set that was used
	weight      float32
	promise     float32 // its weight for its width
}

type sites struct {
	all       [trackedSites]site
	next, end int64 // the stride that is being handed out
	open      bool  // there has been a miss since the guessing last stopped
	sinceMiss int64 // bytes offered
	debt      int64 // bytes offered and not yet earned back

	recent [recentMisses]int64
	misses int
}

// reach is in sets.
func (v *Volume) reach() int64 { return min(v.capacity/16, farthestReach) / v.setSize }

func (v *Volume) noteMiss(set setmap.Set) {
	s := &v.sites
	for _, earlier := range s.recent[:min(s.misses, recentMisses)] {
		if distance := max(earlier-int64(set), int64(set)-earlier); distance > 0 && distance <= v.reach()/4 {
			v.guessedRight()
			break
		}
	}
	v.guessing.try()
	s.recent[s.misses%recentMisses] = int64(set)
	s.misses++
	s.open, s.sinceMiss, s.debt = v.guessing.pays(guessingPays), 0, max(s.debt-creditForMiss, 0)
	if !s.open {
		return
	}
	// If a site covers the miss, then what it fetched is gone, and it starts again.
	place, _ := s.find(set)
	*place = newSite(set, missWeight)
}

// noteUse lets the next wake fetch further around a set that was used without the disk.
func (v *Volume) noteUse(set setmap.Set) {
	if v.sites.misses == 0 || !v.guessing.pays(guessingPays) {
		return
	}
	if place, covers := v.sites.find(set); covers {
		place.first, place.last = min(place.first, int64(set)), max(place.last, int64(set))
	} else if fresh := newSite(set, hintWeight); fresh.promise > place.promise {
		*place = fresh
	}
}

func (v *Volume) guessedRight() {
	v.guessing.win()
	v.sites.debt = max(v.sites.debt-creditForWin, 0)
}

func newSite(set setmap.Set, weight float32) site {
	at := int64(set)
	return site{low: at, high: at, first: at, last: at, weight: weight, promise: weight}
}

// find returns the site that covers a set, or else the one that can best be spared.
func (s *sites) find(set setmap.Set) (place *site, covers bool) {
	place, least := &s.all[0], s.all[0].promise
	for i := 0; i < trackedSites && least > 0; i++ {
		site := &s.all[i]
		if uint64(int64(set)-site.low) <= uint64(site.high-site.low) && site.weight > 0 {
			return site, true
		}
		if site.promise < least {
			place, least = site, site.promise
		}
	}
	return place, false
}

func (v *Volume) mayGuess(now instant) bool {
	s := &v.sites
	if !s.open {
		return false
	}
	// In a full cache, guesses evict earlier guesses and what was read ahead of a stream.
	hasRoom := v.room() > v.capacity/4 || s.sinceMiss < v.capacity/16 && v.countStreams(now, false) == 0
	s.open = hasRoom && s.debt < creditLimit && v.guessing.pays(guessingPays) &&
		v.allowance.left(now) >= v.setSize && v.wear.leftForGuesses(now) >= v.setSize
	return s.open
}

func (v *Volume) nextAround(now instant) (Fetch, bool) {
	s := &v.sites
	if !v.mayGuess(now) || s.next == s.end && !v.growSite() {
		s.open = false
		return Fetch{}, false
	}
	set := setmap.Set(s.next)
	s.next++
	if _, mapped := v.lookup(set); !mapped {
		s.sinceMiss += v.setSize
		s.debt += v.setSize
	}
	return v.wholeSet(set, setmap.Cold), true
}

// growSite picks the next stride, on the side where the best site is narrower.
func (v *Volume) growSite() bool {
	s := &v.sites
	reach, sets := v.reach(), (v.size+v.setSize-1)/v.setSize
	bounds := func(s *site) (floor, ceiling int64) { return max(s.first-reach, 0), min(s.last+reach, sets) }
	var best *site
	for i := 0; i < trackedSites && s.all[i].weight > 0; i++ {
		site := &s.all[i]
		if floor, ceiling := bounds(site); (site.low > floor || site.high < ceiling) && (best == nil || site.promise > best.promise) {
			best = site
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
	best.promise = best.weight / float32(best.high-best.low+1)
	return true
}
