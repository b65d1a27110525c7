package handover

import (
	"bytes"
	"sync/atomic"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

// stamp is a disk's change stamp as of its last flush. It counts only while volume is set, which happens last.
type stamp struct {
	volume atomic.Uint32
	scope  [156]byte
	value  [64]byte
}

func (l *Log) findStamp(id setmap.VolumeID) *stamp {
	for i := range l.stamps {
		if l.stamps[i].volume.Load() == uint32(id) {
			return &l.stamps[i]
		}
	}
	return nil
}

// Stamp returns what SetStamp was last given for a volume.
func (l *Log) Stamp(id setmap.VolumeID) journal.Stamp {
	s := l.findStamp(id)
	if s == nil {
		return journal.Stamp{}
	}
	return journal.Stamp{Scope: string(bytes.TrimRight(s.scope[:], "\x00")), Value: string(bytes.TrimRight(s.value[:], "\x00"))}
}

// SetStamp keeps a stamp for a successor. One that is too long is dropped, like an empty one.
func (l *Log) SetStamp(id setmap.VolumeID, to journal.Stamp) {
	l.stampMu.Lock()
	defer l.stampMu.Unlock()
	if old := l.findStamp(id); old != nil {
		old.volume.Store(0)
	}
	if s := l.findStamp(0); s != nil && to.Value != "" && len(to.Scope) <= len(s.scope) && len(to.Value) <= len(s.value) {
		clear(s.scope[copy(s.scope[:], to.Scope):])
		clear(s.value[copy(s.value[:], to.Value):])
		s.volume.Store(uint32(id))
	}
}
