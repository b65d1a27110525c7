package homeday

import (
	"slices"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

// lanRate is gigabit Ethernet's, in bytes a second.
const lanRate = 110e6

// startChore waits for the small hours, or one time in five for any hour.
func (a *actor) startChore() {
	if a.IntN(5) == 0 {
		a.waitHours(0, 22)
	} else {
		a.waitHours(0.5, 5)
	}
}

// backUp reads files whole, in the same order each night. One backup in five goes over a slow uplink, for up to six hours.
func (a *actor) backUp(folders [][]file, bytes int64, rate float64) {
	if a.startChore(); a.IntN(5) == 0 {
		rate = a.spread(2e6, 12e6)
	}
	end := a.now + 6*time.Hour
	for _, f := range slices.Concat(folders...) {
		if bytes <= 0 || a.now > end {
			return
		}
		a.open(f)
		a.move(trace.Read, f, 0, f.size, rate)
		bytes -= f.size
	}
}

// scrub reads a stretch of the disk, as a parity check does.
func (a *actor) scrub() {
	a.startChore()
	length := a.size(100*gib, 400*gib)
	stretch := extent{a.Int64N((DiskSize-length)/mib) * mib, length}
	a.move(trace.Read, file{extents: []extent{stretch}}, 0, length, a.between(100e6, 140e6))
}

// copyIn writes new films, photos or small files.
func (a *actor) copyIn() {
	a.waitHours(0, 22)
	kinds := [...]struct{ smallest, largest, most int64 }{{700 * mib, 12 * gib, 150 * gib}, {2 * mib, 12 * mib, 60 * gib}, {4 * kib, 512 * kib, 6 * gib}}
	kind, rate := kinds[a.IntN(len(kinds))], a.between(30e6, lanRate)
	for left := a.size(kind.most/20, kind.most); left > 0; {
		for _, f := range a.folder(a.count(1, int(min(100, 12*gib/kind.largest))), kind.smallest, kind.largest) {
			a.open(f)
			a.move(trace.Write, f, 0, f.size, rate)
			left -= f.size
		}
	}
}

// seed serves peers, who come at random for part of the day or all of it. Each takes some pieces of one torrent, in any order.
func (a *actor) seed() {
	hours := min(a.between(2, 32), 24)
	a.waitHours(0, 24-hours)
	end, secondsApart := a.now+time.Duration(hours*float64(time.Hour)), a.spread(300, 7200)
	for a.now < end {
		arrival, f := a.now, a.torrents[a.popular(len(a.torrents))]
		piece, rate := int64(256*kib)<<(f.size/block%6), a.spread(50e3, 2e6)
		for range max(a.size(4*mib, gib)/piece, 1) {
			a.move(trace.Read, f, a.Int64N(f.size/piece)*piece, piece, lanRate)
			a.wait(float64(piece) / rate)
		}
		a.now = arrival
		a.wait(secondsApart * a.ExpFloat64())
	}
}

// scanLibrary reads the head and the tail of every video, as a media server does.
func (a *actor) scanLibrary() {
	a.startChore()
	head, pause := a.size(64*kib, 8*mib), a.spread(0.05, 2)
	for _, f := range slices.Concat(a.films, slices.Concat(a.series...)) {
		a.open(f)
		a.move(trace.Read, f, 0, head, lanRate)
		a.move(trace.Read, f, f.size-64*kib, 64*kib, lanRate)
		a.wait(pause)
	}
}

// work opens and saves documents every few minutes, in one folder for a while, with a break for lunch.
func (a *actor) work() {
	a.waitHours(7, 10)
	secondsApart, folder := a.spread(30, 300), a.documents[0]
	for range 2 {
		for end := a.now + time.Duration(a.between(3, 5)*float64(time.Hour)); a.now < end; a.wait(secondsApart * a.ExpFloat64()) {
			if a.IntN(10) == 0 {
				folder = a.documents[a.popular(len(a.documents))]
			}
			f, op := folder[a.popular(len(folder))], trace.Read
			if a.IntN(3) == 0 {
				op = trace.Write
			}
			a.open(f)
			a.move(op, f, 0, f.size, lanRate)
		}
		a.waitHours(0.5, 1)
	}
}

// watch plays a film, or a few episodes in a row.
func (a *actor) watch() {
	a.waitHours(18, 21)
	if a.IntN(2) == 0 {
		a.play(a.films[a.IntN(len(a.films))], a.between(90, 150))
		return
	}
	series, count, minutes := a.series[a.IntN(len(a.series))], a.count(2, 4), a.between(22, 55)
	for _, f := range series[a.IntN(len(series)-count+1):][:count] {
		a.play(f, minutes)
		a.wait(a.spread(5, 600))
	}
}

// play reads a video's index, fills the player's buffer at full speed, and goes on at the video's own pace. Half have an interval.
func (a *actor) play(f file, minutes float64) {
	buffer, rate := a.size(4*mib, 64*mib), float64(f.size)/minutes/60
	interval := buffer + a.Int64N((f.size-buffer)/block)*block
	a.open(f)
	a.move(trace.Read, f, f.size-256*kib, 256*kib, lanRate)
	a.move(trace.Read, f, 0, buffer, lanRate)
	a.move(trace.Read, f, buffer, interval-buffer, rate)
	if a.IntN(2) == 0 {
		a.wait(a.spread(30, 900))
	}
	a.move(trace.Read, f, interval, f.size-interval, rate)
}
