package writeback

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/engine/backing"
	"github.com/ssdcached/ssdcached/internal/engine/persist"
	"github.com/ssdcached/ssdcached/internal/engine/slots"
)

var errOverDirty = errors.New("the blocks are dirty")

// Bypass wakes the disk for a write that the SSD does not hold, and keeps the cache in step. The
// cache takes a copy of keep, the piece's bytes, unless that is nil.
func (w *Writer) Bypass(reason string, p slots.Piece, keep []byte, write func(*backing.Use) error) error {
	for {
		if err := w.retireIfFailed(); err != nil {
			return err
		}
		err := w.disk.Need(reason, w.sets.DiskOffset(p), p.Length(), func(disk *backing.Use) error {
			err := w.writeOverClean(disk, p, keep, write)
			if errors.Is(err, errOverDirty) {
				return w.writeOverDirty(disk, p, write)
			}
			return err
		})
		if !errors.Is(err, persist.ErrJournal) {
			return err
		}
	}
}

func (w *Writer) retireIfFailed() error {
	switch {
	case !w.all.table.SSD.JournalFailed() || w.sets.Retirement() == slots.Retired:
		return nil
	case w.sets.Retirement() == slots.Stranded: // Step keeps trying; a request should not wait for each attempt
		return fmt.Errorf("%w, and it holds data that cannot be written back", slots.ErrCacheFailed)
	}
	return w.Retire(context.Background())
}

func (w *Writer) writeOverClean(disk *backing.Use, p slots.Piece, keep []byte, write func(*backing.Use) error) error {
	change, err := w.sets.BeginChange(p, keep != nil)
	if err != nil {
		return err
	}
	if change.Dirty {
		change.End()
		return errOverDirty
	}
	w.beforeBypass()
	if err = disk.Bypass(write); err == nil && keep != nil && !w.all.table.SSD.Degraded() {
		change.EndStoring(keep)
	} else {
		change.EndForgetting()
	}
	return err
}

// writeOverDirty replaces dirty blocks by way of the disk: after a change of mode, or when the SSD
// will not take them. They stay dirty, and so win in recovery, until the disk durably has the write.
func (w *Writer) writeOverDirty(disk *backing.Use, p slots.Piece, write func(*backing.Use) error) error {
	_ = w.awaitLock(context.Background()) // a write-back under way could put older bytes on top of ours
	defer w.lock.Unlock()
	change, err := w.sets.BeginChange(p, false)
	if err != nil {
		return err
	}
	w.beforeBypass()
	if change.Dirty {
		err = w.writeEdges(disk, p, change)
	}
	if err == nil {
		err = disk.Bypass(write)
	}
	if err == nil && change.Dirty {
		err = disk.Flush()
	}
	if err != nil || !change.Dirty {
		change.EndForgetting()
		return err
	}
	change.EndReplacing()
	return w.all.keeper.Commit()
}

// writeEdges copies to the disk the dirty sectors that share a block with a piece.
func (w *Writer) writeEdges(disk *backing.Use, p slots.Piece, change *slots.Change) error {
	chunk := slots.BorrowChunk()
	defer chunk.Return()
	for _, e := range change.DirtyEdges() {
		if err := change.Read(e, chunk[:e.Length()]); err != nil {
			return w.sets.ReportUnreadable(p.Part(e), err)
		}
		if err := disk.Write(chunk[:e.Length()], w.sets.DiskOffset(p.Part(e))); err != nil {
			return err
		}
	}
	return nil
}
