package policy

import (
	"time"

	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// Filesystems keep related data together, so the best guess at the next miss is near an earlier one.
// Each miss starts a site, which grows outwards in strides. The site with the most misses for its
// width grows next.
const (
	trackedSites = 256
	// stride keeps seeking to a small part of the time spent fetching.
	stride = 8 * mib
	// farthestReach is how far a site may grow each way, if the cache is large enough.
	farthestReach = gib
	// guessingPays is the least share of first reads of a set that guessing must have turned into hits.
	guessingPays = 0.1
)

// site is a range of sets that has been offered for fetching, around one or more misses.
type site struct {
	low, high   int64 // offered so far, in sets; high is past the end
	first, last int64 // the lowest and highest set that missed
	weight      float64
}

type sites struct {
	all [trackedSites]site
	// The stride that is being handed out, in sets.
	next, end int64
	open      bool  // some site may have room to grow
	spent     int64 // bytes offered since the last miss
	lastMiss  time.Time
}

func (v *Volume) reach() int64 { return min(v.capacity/16, farthestReach) / v.setSize }

func (v *Volume) noteMiss(now time.Time, missed setmap.Set) {
	s := &v.sites
	v.guessing.try()
	s.open, s.spent, s.lastMiss = true, 0, now
	set := int64(missed)
	weakest := &s.all[0]
	for i := range s.all {
		site := &s.all[i]
		if site.weight > 0 && site.low <= set && set < site.high {
			weakest = site // what it fetched is gone, so start again
			break
		}
		if site.promise() < weakest.promise() {
			weakest = site
		}
	}
	*weakest = site{low: set, high: set, first: set, last: set, weight: 1}
}

func (s *site) promise() float64 { return s.weight / float64(s.high-s.low+1) }

func (v *Volume) mayGuess(now time.Time) bool {
	return v.sites.open && v.allowance.left(now) > 0 && v.wear.leftForGuesses(now) >= v.setSize &&
		v.guessing.pays(guessingPays) &&
		(v.room() > v.capacity/4 || v.sites.spent < v.capacity/16 && v.reading(now) == 0)
}

func (v *Volume) nextAround(now time.Time) (Fetch, bool) {
	s := &v.sites
	if !v.mayGuess(now) || s.next == s.end && !v.growSite() {
		s.open = false
		return Fetch{}, false
	}
	fetch := v.wholeSet(setmap.Set(s.next), setmap.Cold)
	s.next++
	s.spent += fetch.Length
	return fetch, true
}

// growSite picks the next stride.
func (v *Volume) growSite() bool {
	s := &v.sites
	reach, sets := v.reach(), (v.size+v.setSize-1)/v.setSize
	var best *site
	for i := range s.all {
		site := &s.all[i]
		if site.weight > 0 && (site.low > max(site.first-reach, 0) || site.high < min(site.last+reach, sets)) &&
			(best == nil || site.promise() > best.promise()) {
			best = site
		}
	}
	if best == nil {
		return false
	}
	step := max(stride/v.setSize, 1)
	floor, ceiling := max(best.first-reach, 0), min(best.last+reach, sets)
	if best.low <= floor || best.high < ceiling && best.high-best.last <= best.first-best.low+1 {
		s.next, s.end = best.high, min(best.high+step, ceiling)
		best.high = s.end
	} else {
		s.next, s.end = max(best.low-step, floor), best.low
		best.low = s.next
	}
	return true
}
