package watcher

import (
	"context"
	"errors"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/maruel/natural"
	"golang.org/x/sys/unix"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/tree"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const (
	// lead is how long before a wake its file may have been opened.
	lead = 2 * time.Second

	// A smaller file comes in whole with its first misses.
	leastPlayed = units.MiB
	// A playlist ends at any of these. They are more than an evening's worth.
	mostFiles, mostRanges, mostBytes = 40, 8192, 128 * units.GiB
	// mostListed bounds the names of a folder that are sorted.
	mostListed = 20_000
)

// ask never blocks.
func (f *filesystem) ask(q Question) {
	if slices.Contains(f.volumes, q.Volume) {
		select {
		case f.questions <- q:
		default:
		}
	}
}

func (f *filesystem) answer(ctx context.Context) {
	for e := f.events.Load(); ; {
		var q Question
		select {
		case <-ctx.Done():
			return
		case q = <-f.questions:
		}
		var suspects, playable []use
		e.with(func() {
			playable = e.recent.playable(time.Now())
			if suspects = playable; !q.Wake.IsZero() {
				suspects = e.recent.since(q.Wake.Add(-lead))
			}
		})
		if len(suspects) == 0 {
			continue
		}
		hint, reader := f.investigate(ctx, q, suspects, playable)
		if hint.Cause.PID != 0 || len(hint.Playlist) > 0 {
			_ = f.tell(ctx, hint)
		}
		if len(hint.Playlist) > 0 {
			go f.followReader(ctx, q, reader)
		}
	}
}

// followReader tells the daemon that a file is still being read, which the kernel's read-ahead may hide from it for seconds.
func (f *filesystem) followReader(ctx context.Context, q Question, reader use) {
	const interval, times = time.Second, 20
	for range times {
		if await.Pause(ctx, interval) != nil {
			return
		}
		e, now := f.events.Load(), use{}
		if e.with(func() { now, _ = e.recent.uses.Peek(useKey{reader.file, reader.pid}) }); !now.open {
			return
		}
		if time.Since(now.last) < interval {
			_ = f.tell(ctx, Hint{Volume: q.Volume, StillReading: &q.Offset})
		}
	}
}

// investigate finds the file that has the byte in question. What it can't look at is left out.
func (f *filesystem) investigate(ctx context.Context, q Question, suspects, playable []use) (hint Hint, reader use) {
	e := f.events.Load()
	end := f.w.lease(ctx, Lookup, q.Volume)
	if end == nil {
		return hint, reader
	}
	defer end()
	// An open file keeps the filesystem mounted anyway, which is as good as a quiet moment.
	pause := func() (pause time.Duration) {
		e.with(func() {
			if pause = time.Since(e.last); e.recent.isOpen(suspects) {
				pause = quietTime
			}
		})
		return pause
	}
	if q.Wake.IsZero() && pause() < quietTime {
		return hint, reader
	}
	if awaitPause(ctx, pause, quietTime, patience); ctx.Err() != nil {
		return hint, reader
	}
	v, err := f.enter()
	if err != nil {
		return hint, reader
	}
	defer v.close()
	if e.isSynced() {
		v.allowUnmount()
	}
	m, err := f.readMap(v)
	if err != nil {
		return hint, reader
	}
	hint = Hint{Volume: q.Volume, Wake: q.Wake}
	for _, u := range suspects[:min(len(suspects), mostSuspects)] {
		name, err := v.nameOf(u.file)
		if places, size := placesOf(v, m, name); err == nil && places.Holds(q.Volume, q.Offset) {
			if size >= leastPlayed && slices.Contains(playable, u) {
				hint.Playlist = playlist(v, m, name, q, places)
			}
			hint.Cause = f.causeOf(v, m, u, name)
			return hint, u
		}
	}
	// It was metadata, then. If only one program was at work, the first file that it used is as near as can be told.
	if first := suspects[len(suspects)-1]; !q.Wake.IsZero() && len(f.siblings(q.Volume)) == 1 && !slices.ContainsFunc(suspects, func(u use) bool { return u.pid != first.pid }) {
		name, _ := v.nameOf(first.file)
		hint.Cause = f.causeOf(v, m, first, name)
	}
	return hint, reader
}

// siblings lists the watched filesystems on a volume.
func (f *filesystem) siblings(volume string) (list []*filesystem) {
	f.w.mu.Lock()
	defer f.w.mu.Unlock()
	for _, other := range f.w.filesystems {
		if slices.Contains(other.volumes, volume) {
			list = append(list, other)
		}
	}
	return list
}

// placesOf gives none for what is neither a file nor a directory, and a size for a file alone.
func placesOf(v *view, m *extents.Map, name string) (places extents.Places, size int64) {
	var stat unix.Stat_t
	if unix.Fstatat(v.root, name, &stat, unix.AT_SYMLINK_NOFOLLOW) != nil {
		return nil, 0
	}
	switch stat.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		size = stat.Size
	case unix.S_IFDIR:
	default:
		return nil, 0
	}
	places = extents.Places{}
	_ = tree.With(v.root, name, func(fd int) error { return m.File(fd, false, places) })
	return places, size
}

func (f *filesystem) causeOf(v *view, m *extents.Map, u use, name string) Cause {
	cause := Cause{Process: u.process, PID: u.pid}
	var stat unix.Statx_t
	if err := unix.Statx(v.root, name, unix.AT_SYMLINK_NOFOLLOW, 0, &stat); err == nil {
		cause.Path, cause.Secret = v.outside(name, *f.mounts.Load()), m.Encrypted || stat.Attributes&unix.STATX_ATTR_ENCRYPTED != 0
	}
	if u.process == "mergerfs" {
		if pid := clientOf(u); pid != 0 {
			cause.Process, cause.PID = processName(pid), pid
		}
	}
	return cause
}

// clientOf finds another process that has a file of the same name open, or gives 0.
func clientOf(server use) int {
	links, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is sound
	for _, link := range links {
		pid, _ := strconv.Atoi(strings.Split(link, "/")[2])
		if target, _ := os.Readlink(link); pid != server.pid && pid != os.Getpid() && path.Base(target) == server.file.name {
			return pid
		}
	}
	return 0
}

// playlist lists the places of a file, and then of those that follow it.
func playlist(v *view, m *extents.Map, name string, q Question, own extents.Places) []cache.Range {
	list := own[q.Volume]
	if at := slices.IndexFunc(list, func(r cache.Range) bool { return r.Offset <= q.Offset && q.Offset < r.Offset+r.Length }); len(list) > mostRanges {
		list = list[at:]
	}
	var names []string
	for at, err := int64(0), error(nil); len(names) < mostListed && err == nil; {
		var more []string
		if more, at, err = tree.List(v.root, path.Dir(name), at); err != nil && !errors.Is(err, io.EOF) {
			return list
		}
		names = append(names, more...)
	}
	var bytes int64
	for _, next := range following(path.Base(name), names) {
		if len(list) >= mostRanges || bytes >= mostBytes {
			break
		}
		if places, size := placesOf(v, m, path.Join(path.Dir(name), next)); size > 0 {
			list, bytes = append(list, places[q.Volume]...), bytes+size
		}
	}
	return list[:min(len(list), mostRanges)]
}

// following picks the names of the same kind that come after one, in the order that people expect: 2 before 10.
func following(name string, names []string) []string {
	compare := func(a, b string) int { return natural.Compare(strings.ToLower(a), strings.ToLower(b)) }
	names = slices.DeleteFunc(names, func(other string) bool {
		return !strings.EqualFold(path.Ext(other), path.Ext(name)) || compare(other, name) <= 0
	})
	slices.SortFunc(names, compare)
	return names[:min(len(names), mostFiles)]
}
