package trace

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"os"
	"sync"
	"time"
)

// Reader gives a trace's requests in time order. Several loops over All may run at once.
type Reader struct {
	ctx    context.Context
	info   Info
	spool  *spool
	origin int64  // the first request's time in the spool
	disks  []Disk // by the spool's disk number
	failed sync.Once
	err    error
}

// Open reads the trace at path, or standard input for "-". It and the Reader's All fail once ctx is done.
// Close the Reader after use.
func Open(ctx context.Context, path string, options Options) (*Reader, error) {
	name := path
	if path == "-" {
		name = "standard input"
	}
	read := func(c *collector) error { return c.readPath(path) }
	reader, err := build(ctx, name, options, read)
	if late, ok := errors.AsType[lateOrderError](err); ok && path != "-" {
		if status, statErr := os.Stat(path); statErr == nil && status.Mode().IsRegular() {
			options.DateOrder = late.order
			return build(ctx, name, options, read)
		}
	}
	return reader, err
}

func build(ctx context.Context, name string, options Options, fill func(*collector) error) (*Reader, error) {
	c := &collector{
		ctx: ctx, options: options, info: Info{Name: name}, spool: &spool{runLength: runLength},
		numbers: map[string]uint16{}, empty: map[uint16]*stageCounts{}, first: math.MaxInt64, last: math.MinInt64,
	}
	var reader *Reader
	err := fill(c)
	if err == nil {
		reader, err = c.finish()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", name, err), c.spool.close())
	}
	return reader, nil
}

// Info describes the whole trace.
func (r *Reader) Info() Info { return r.info }

// All gives every request from the first. Check Err after the loop.
func (r *Reader) All() iter.Seq[Request] {
	return func(yield func(Request) bool) {
		for next, err := range r.spool.sorted() {
			// Before every request, as one of a gigabyte can keep the caller busy for as long as thousands of others.
			if r.ctx.Err() != nil {
				err = errInterrupted
			}
			if err != nil {
				r.failed.Do(func() { r.err = err })
			}
			if err != nil || !yield(Request{
				Time: time.Duration(next.time - r.origin), Offset: r.disks[next.disk].Base + next.offset, Length: int64(next.length),
				Op: next.op, Meta: next.meta, Service: time.Duration(next.service),
			}) {
				return
			}
		}
	}
}

// Err returns the error that ended a loop over All early. Call it once all loops have ended.
func (r *Reader) Err() error { return r.err }

// Close frees the temporary file.
func (r *Reader) Close() error { return r.spool.close() }
