package cache

import (
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/journal"
)

// wholeness is how a volume's disk stands to it.
type wholeness struct {
	standing journal.Standing
	through  atomic.Bool // another volume of its group holds no write back, so neither does this one
}

func (w *wholeness) init(_ *Volume, stored journal.Standing) { w.standing = stored }
func (w *wholeness) record() journal.Standing                { return w.standing }
