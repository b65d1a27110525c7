package policy

import "time"

// The verdict follows Kaga, Ishikawa and Hosogi, "Analysis Method of HDD Access Pattern for Cache
// Algorithm Design". They judge each chunk of a trace; this is a running form in constant space.
const (
	// randomRunBytes is the longest run of neighbouring requests that counts as random.
	randomRunBytes = 256 * kib
	// chunkReads is the number of reads after which a verdict is given.
	chunkReads = 128
	// reuseShare of a chunk's reads must be reads after reads for its data to count as reused.
	reuseShare = 0.25
	// chunkPause ends a chunk early, and with it the verdict: what comes next is another job.
	chunkPause = 5 * time.Minute
)

type pattern struct {
	reads, rereads         int
	bytes, sequentialBytes int64
	lastRead               time.Time

	random   bool  // the last chunk's verdict on read-ahead: off
	newBytes int64 // of the sets brought into use since a chunk last showed reuse
}

func (p *pattern) add(now time.Time, length int64, sequential, reread bool) {
	if now.Sub(p.lastRead) > chunkPause {
		*p = pattern{}
	}
	p.lastRead = now
	p.reads++
	p.bytes += length
	if sequential {
		p.sequentialBytes += length
	}
	if reread {
		p.rereads++
	}
	if p.reads < chunkReads {
		return
	}
	next := pattern{lastRead: now, random: 2*p.sequentialBytes <= p.bytes}
	if float64(p.rereads) < reuseShare*chunkReads {
		next.newBytes = p.newBytes
	}
	*p = next
}

// priorityDown is the verdict on eviction: so much has been read just once that this is a scan,
// sequential or not, and what it brings in must earn its place by being read again.
func (v *Volume) priorityDown() bool { return v.pattern.newBytes > v.capacity/8 }
