package trace

import (
	"bufio"
	"fmt"
	"io"
)

// The header states every unit, so that Open needs no options and other programs need no manual.
const writerHeader = "time_ns,op,offset_bytes,size_bytes,meta,service_ns\n"

// Writer saves requests as a CSV table that Open reads back exactly. They need not come in time order.
// It is not safe for concurrent use.
type Writer struct {
	out *bufio.Writer
	row []byte
}

// NewWriter starts a trace on w. Call Flush at the end.
func NewWriter(w io.Writer) *Writer {
	out := bufio.NewWriterSize(w, 64<<10)
	_, _ = out.WriteString(writerHeader) // only fills the buffer
	return &Writer{out: out}
}

// Write adds a request.
func (w *Writer) Write(r Request) error {
	meta := 0
	if r.Meta {
		meta = 1
	}
	w.row = fmt.Appendf(w.row[:0], "%d,%v,%d,%d,%d,%d\n", r.Time, r.Op, r.Offset, r.Length, meta, r.Service)
	// Only whole rows go out, so that a recording that is killed can still be read.
	if w.out.Available() < len(w.row) {
		if err := w.out.Flush(); err != nil {
			return err
		}
	}
	_, err := w.out.Write(w.row)
	return err
}

// Flush passes on the rows that are still buffered.
func (w *Writer) Flush() error { return w.out.Flush() }
