package watcher

import (
	"cmp"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	remembered = 1024
	// A process that has been at so many files in so short a time is scanning or copying, and plays none of them.
	sweepFiles = 12
	sweepTime  = 10 * time.Second
	// mostSuspects bounds the look-ups for one question.
	mostSuspects = 32
)

// use is what one process has lately done with one file.
type use struct {
	file    fileID
	pid     int
	process string
	last    time.Time
	open    bool // as far as can be told
	changed bool
}

type useKey struct {
	file fileID
	pid  int
}

// recent remembers the latest uses of a filesystem.
type recent struct {
	uses *simplelru.LRU[useKey, use]
}

func newRecent() recent {
	uses, _ := simplelru.NewLRU[useKey, use](remembered, nil) // the size is positive
	return recent{uses}
}

func (r recent) note(now time.Time, e event, process string) {
	key := useKey{e.file, e.pid}
	old, _ := r.uses.Peek(key)
	r.uses.Add(key, use{
		file: e.file, pid: e.pid, process: cmp.Or(process, old.process), last: now,
		open: e.mask&uses != 0 && e.mask&closes == 0, changed: e.mask&changes != 0 || old.changed && old.open,
	})
}

// since lists the uses from a time on, the latest first.
func (r recent) since(from time.Time) []use {
	list := slices.DeleteFunc(r.uses.Values(), func(u use) bool { return u.last.Before(from) || u.file.name == "" })
	slices.Reverse(list)
	return list
}

// isOpen reports whether any of the files still is, which keeps the filesystem mounted.
func (r recent) isOpen(list []use) bool {
	return slices.ContainsFunc(list, func(u use) bool {
		now, _ := r.uses.Peek(useKey{u.file, u.pid})
		return now.open
	})
}

// playable lists the files that are open to be read, by processes that are not sweeping the filesystem.
func (r recent) playable(now time.Time) []use {
	list, files := r.since(now.Add(-sweepTime)), map[int]int{}
	for _, u := range list {
		if u.file.name != "." {
			files[u.pid]++
		}
	}
	return slices.DeleteFunc(list, func(u use) bool { return !u.open || u.changed || u.file.name == "." || files[u.pid] >= sweepFiles })
}
