package daemon

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/contents"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// noteHeaders lists the offsets at which the volume has a partition table or a LUKS header, so that its wiping is noticed too.
const noteHeaders = "headers"

// heads notices writes to the beginnings of a volume and of its partitions.
type heads struct {
	starts        atomic.Pointer[[]int64]
	headerTouched atomic.Uint64 // a bit for each start
	poolsTouched  atomic.Bool
}

func (h *heads) setStarts(partitions []int64) {
	starts := append([]int64{0}, partitions[:min(len(partitions), 63)]...)
	h.starts.Store(&starts)
}

func (h *heads) covers(offset, length int64) bool {
	return slices.ContainsFunc(*h.starts.Load(), func(start int64) bool { return offset < start+headSize && start < offset+length })
}

// touch reports whether there is news.
func (h *heads) touch(offset, length int64) (news bool) {
	for i, start := range *h.starts.Load() {
		if offset >= start+headSize || start >= offset+length {
			continue
		}
		if bit := uint64(1) << i; offset < start+contents.HeaderSize && h.headerTouched.Or(bit)&bit == 0 {
			news = true
		}
		news = !h.poolsTouched.Swap(true) || news
	}
	return news
}

// headerChanged reports whether a header was written or wiped since the last call.
func (u *usage) headerChanged() (changed bool) {
	v := u.v
	touched, known := u.headerTouched.Swap(0), strings.Fields(v.engine.Info().Notes[noteHeaders])
	for i, start := range *u.starts.Load() {
		if touched&(1<<i) != 0 && (slices.Contains(known, fmt.Sprint(start)) || contents.IsHeader(v.engine.Peek(start, contents.HeaderSize))) {
			changed = true
		}
	}
	return changed
}

// noteHeads records what the disk, which must be up, has at the beginnings.
func (u *usage) noteHeads(l *connection, found contents.Contents) {
	v := u.v
	u.setStarts(found.Starts)
	var headers []string
	for _, start := range *u.starts.Load() {
		head := journal.Buffer(contents.HeaderSize)
		if _, err := l.file.ReadAt(head, start); err == nil && contents.IsHeader(head) {
			headers = append(headers, fmt.Sprint(start))
		}
	}
	v.d.warnIf(v.relabel(func(label *cache.Label) { label.Notes[noteHeaders] = strings.Join(headers, " ") }), "the disk's headers could not be noted")
	u.noteDiskPools(found.Pools)
}
