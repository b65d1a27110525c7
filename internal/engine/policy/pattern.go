package policy

import "time"

// The verdict follows Kaga, Ishikawa and Hosogi, "Analysis Method of HDD Access Pattern for Cache
// Algorithm Design". They judge each chunk of a trace; this is a running form in constant space.
const (
	// RandomRunBytes is the longest run of neighbouring requests that counts as random.
	RandomRunBytes = 256 * kib
	// chunkReads is the number of reads after which a verdict is given.
	chunkReads = 128
	// chunkPause ends a chunk early, and with it the verdict: what comes next is another job.
	chunkPause = 5 * time.Minute
)

// Random is the verdict that turns read-ahead off: half or more of the bytes are in short runs.
func Random(bytes, sequentialBytes int64) bool { return 2*sequentialBytes <= bytes }

// Reused is the verdict that raises priority: a quarter or more of the reads are reads after reads.
func Reused(reads, rereads int) bool { return rereads > 0 && 4*rereads >= reads }

type pattern struct {
	reads, rereads         int
	bytes, sequentialBytes int64
	lastRead               instant

	random   bool  // the last chunk's verdict on read-ahead: off
	newBytes int64 // of the sets brought into use since a chunk last showed reuse
}

func (p *pattern) add(now instant, length int64, sequential, reread bool) {
	if now-p.lastRead > chunkPause {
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
	next := pattern{lastRead: now, random: Random(p.bytes, p.sequentialBytes)}
	if !Reused(p.reads, p.rereads) {
		next.newBytes = p.newBytes
	}
	*p = next
}

// priorityDown is the verdict on eviction: so much has been read just once that this is a scan,
// sequential or not, and what it brings in must earn its place by being read again.
func (v *Volume) priorityDown() bool { return v.pattern.newBytes > v.capacity/8 }
