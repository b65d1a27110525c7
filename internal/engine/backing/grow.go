package backing

import (
	"fmt"

	"github.com/ssdcached/ssdcached/internal/base/identity"
)

// Extend readies the disk for use up to a new size. It lets go of one that is not as we left it, such as a
// larger backup that was copied over it. Afterwards no power cut can take the new size back.
func (u *Use) Extend(size int64) error {
	// A file has no stamp while it is longer than its Size, so this also takes the old one off the record.
	if err := u.Seal(); err != nil {
		return err
	}
	if sign, err := u.disk.Watch.Compare(u); err != nil {
		return err
	} else if sign == identity.Differs {
		return u.unlessChanged(ErrChanged)
	}
	if size <= u.Device.Size() {
		return nil
	}
	extender, ok := u.Device.(interface{ Extend(size int64) error })
	if !ok {
		return fmt.Errorf("the disk has only %d bytes", u.Device.Size())
	}
	return extender.Extend(size)
}

// Grow is Follow for a disk of a new size.
func (w *Watch) Grow(size int64, spans []Span) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.size = size
	w.arrange(spans)
	w.keeper.Changed()
}
