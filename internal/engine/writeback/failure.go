package writeback

import (
	"context"
	"errors"
)

// Failure says why write-back last failed. It is nil again only once the disk has all that it lacked then.
func (w *Writer) Failure() error {
	if err := w.failure.Load(); err != nil && w.isDirty() {
		return *err
	}
	return nil
}

// noteFailure passes on the outcome of a write-back. One that was called off or put off has not failed.
func (w *Writer) noteFailure(ctx context.Context, err error) error {
	if err != nil && ctx.Err() == nil && w.isDirty() && !errors.Is(err, errOutpaced) && !errors.Is(err, errApart) {
		w.failure.Store(&err)
	}
	return err
}
