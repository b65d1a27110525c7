// Package blockio describes a request to a block device, as a trace holds it and the daemon reports it.
package blockio

import "time"

// Op is what a request does.
type Op uint8

// The operations.
const (
	Read Op = iota
	Write
)

func (o Op) String() string {
	if o == Write {
		return "write"
	}
	return "read"
}

// Request is one read or write.
type Request struct {
	Time           time.Duration // since the first request
	Offset, Length int64         // in bytes; Length is positive
	Op             Op
	Meta           bool          // filesystem metadata
	Service        time.Duration // how long the device took; 0 if unknown
}
