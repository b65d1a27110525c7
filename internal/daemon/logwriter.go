package daemon

import (
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"
)

// LogWriter passes lines on in the background, and drops them when its reader is stuck: that may be a
// log daemon that is waiting for one of our volumes.
type LogWriter struct {
	lines   chan []byte
	flushed chan struct{}
	dropped atomic.Int64
}

// NewLogWriter starts a writer to out.
func NewLogWriter(out io.Writer) *LogWriter {
	w := &LogWriter{lines: make(chan []byte, 1024), flushed: make(chan struct{}, 1)}
	go func() {
		for line := range w.lines {
			if dropped := w.dropped.Swap(0); dropped > 0 {
				fmt.Fprintf(out, "%d log lines were dropped, as nothing was reading them\n", dropped)
			}
			if line == nil {
				w.flushed <- struct{}{}
				return
			}
			_, _ = out.Write(line)
		}
	}()
	return w
}

// Write never blocks.
func (w *LogWriter) Write(line []byte) (int, error) {
	if len(line) > 0 {
		select {
		case w.lines <- slices.Clone(line):
		default:
			w.dropped.Add(1)
		}
	}
	return len(line), nil
}

// Close waits a moment for the lines so far. Later ones are dropped.
func (w *LogWriter) Close() {
	limit := time.After(2 * time.Second)
	select {
	case w.lines <- nil:
	case <-limit:
		return
	}
	select {
	case <-w.flushed:
	case <-limit:
	}
}
