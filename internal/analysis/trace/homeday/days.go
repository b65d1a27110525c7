package homeday

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

const day = 24 * time.Hour

// jobs are what a home may do. It has each with the given chance, and then runs it on four days of five.
var jobs = []struct {
	name   string
	chance float64
	run    func(*actor)
}{
	{"film-backup", 0.4, func(a *actor) { a.backUp([][]file{a.films}, a.size(30*gib, 300*gib), a.between(60e6, 140e6)) }},
	{"photo-backup", 0.4, func(a *actor) { a.backUp(a.photos, a.size(10*gib, 150*gib), a.between(30e6, 100e6)) }},
	{"file-backup", 0.4, func(a *actor) { a.backUp(a.small, DiskSize, a.between(10e6, 60e6)) }},
	{"scrub", 0.15, (*actor).scrub},
	{"copy", 0.3, (*actor).copyIn},
	{"seeding", 0.3, (*actor).seed},
	{"scan", 0.5, (*actor).scanLibrary},
	{"office", 0.9, (*actor).work},
	{"viewing", 0.9, (*actor).watch},
}

// Generate returns a home's requests for some days from midnight, and the names of the jobs that it ran.
func Generate(seed uint64, days int) (requests []trace.Request, ran []string) {
	h := newHome(chance{rand.New(rand.NewPCG(seed, 0))})
	end := time.Duration(days) * day
	// The label is read at both ends, so that the trace lasts whole days.
	requests = []trace.Request{{Length: block}, {Time: end - time.Second, Length: block}}
	for _, job := range jobs {
		if h.Float64() >= job.chance {
			continue
		}
		for midnight := time.Duration(0); midnight < end; midnight += day {
			if h.IntN(5) > 0 {
				a := actor{home: h, now: midnight, requests: requests}
				job.run(&a)
				requests, ran = a.requests, append(ran, job.name)
			}
		}
	}
	requests = slices.DeleteFunc(requests, func(r trace.Request) bool { return r.Time >= end })
	slices.SortFunc(requests, func(a, b trace.Request) int { return cmp.Compare(a.Time, b.Time) })
	return requests, slices.Compact(ran)
}

// actor does one job, one request after another.
type actor struct {
	*home
	now       time.Duration
	requests  []trace.Request
	lastInode int64
}

func (a *actor) wait(seconds float64) { a.now += time.Duration(seconds * float64(time.Second)) }

func (a *actor) waitHours(low, high float64) { a.wait(3600 * a.between(low, high)) }

// open reads a file's inode, unless the kernel has it from the file before.
func (a *actor) open(f file) {
	if f.inode != a.lastInode {
		a.requests = append(a.requests, trace.Request{Time: a.now, Offset: f.inode, Length: block, Meta: true})
		a.lastInode = f.inode
	}
	a.wait(0.004)
}

// move reads or writes a part of a file, at a rate in bytes a second. Slow readers make smaller requests.
func (a *actor) move(op trace.Op, f file, from, length int64, rate float64) {
	unit := int64(mib)
	if rate < 5e6 {
		unit = 256 * kib
	}
	for _, e := range f.extents {
		for from < e.length && length > 0 {
			size := min(unit, e.length-from, length)
			a.requests = append(a.requests, trace.Request{Time: a.now, Op: op, Offset: e.offset + from, Length: size})
			a.wait(float64(size) / rate)
			from, length = from+size, length-size
		}
		from -= e.length
	}
}
