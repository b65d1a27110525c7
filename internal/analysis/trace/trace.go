// Package trace reads block traces in the formats that people have, and writes one of its own.
//
// Open passes over the input once, so a pipe serves as well as a file. It checks every row and
// sorts the requests in bounded memory, through a temporary file if they are many. A caller
// therefore knows the trace's extent before the first request, and can read it more than once.
package trace

import (
	"time"

	"github.com/ssdcached/ssdcached/internal/base/blockio"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

// SectorSize is the sector that traces count in, whatever the drive's own.
const SectorSize = 512

// Limits on what a trace may hold. Input past one is refused.
const (
	MaxRequests = 1_000_000_000
	MaxLength   = units.GiB                 // of one request
	MaxSize     = 1024 * units.TiB          // of all disks together
	MaxDuration = 10 * 365 * 24 * time.Hour // from the first request to the last
	MaxDisks    = 4096
	maxLine     = 64 * units.KiB
)

// Request is one read or write. Flushes, discards and empty requests are only counted, in Info.Skipped.
type Request = blockio.Request

// Op is Read or Write.
type Op = blockio.Op

// The operations.
const Read, Write = blockio.Read, blockio.Write

// Options say what cannot be told from the content. The zero value detects everything.
type Options struct {
	Disk        string            // keep only the disk of this name
	Columns     map[string]string // role (time, op, offset, size, disk, service, meta) to a column's name or number, from 1
	Ops         []string          // how the table spells a read and a write
	TimeUnit    time.Duration
	ServiceUnit time.Duration
	OffsetUnit  int64 // in bytes
	SizeUnit    int64 // in bytes
	DecimalMark byte  // '.' or ','
	DateOrder   DateOrder

	// Progress, if set, is told how many of the input's bytes are read. Total is 0 for a pipe.
	Progress func(done, total int64)
}

// Info describes a whole trace.
type Info struct {
	Name   string // the file's, for people to read
	Format string

	Requests, Reads, Writes int64
	ReadBytes, WriteBytes   int64
	Timed                   int64 // requests that have a service time
	Skipped                 int64 // flushes, discards and requests without data

	Duration time.Duration // the last request's Time
	Size     int64         // no request ends beyond it
	Disks    []Disk

	// Notes say what was assumed or repaired. Show them to the user.
	Notes []string
}

// Disk is one device of a trace. Several are laid one after another in one address space.
type Disk struct {
	Name string
	Base int64 // added to its requests' offsets
	Size int64 // the end of its highest request, without Base
}
