package metrics

import (
	"maps"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// reasons are those for which a disk is woken. Each is exported from the start, so that its first spin-up shows as an increase.
var reasons = []string{"read-miss", "write", "flush", "cache-full", "dirty-age", "drain", "group", "unmount", "header", "warm", "verify", "scan", "scrub", "wake", spindown.ReasonShared, spindown.ReasonOutside}

// Totals are the counters of a cache or of a volume.
type Totals struct {
	Counters control.Counts `json:"counters,omitempty"`
	SpinUps  control.Counts `json:"spin_ups,omitempty"`
	Seconds  control.Counts `json:"seconds,omitempty"`
}

// Plus returns the sums.
func (t Totals) Plus(other Totals) Totals {
	return Totals{t.Counters.Plus(other.Counters), t.SpinUps.Plus(other.SpinUps), t.Seconds.Plus(other.Seconds)}
}

// SameWork reports whether nothing but time has passed between the two, which is not worth a write.
func (t Totals) SameWork(other Totals) bool {
	return maps.Equal(t.Counters, other.Counters) && maps.Equal(t.SpinUps, other.SpinUps)
}

// Ledger is Totals as the state directory keeps them.
type Ledger struct {
	Totals
	// Origin is where the exported counters are zero.
	Origin Totals `json:"origin"`
	// Final says that the totals were saved at an orderly stop.
	Final bool `json:"final"`
}

// Resume returns the ledger for a new run. After a crash the saved totals are a little behind the last
// scrape. Prometheus would take that step back for a restart from zero, and the whole total for new
// events, so the exported counters then do start from zero.
func (l Ledger) Resume() Ledger {
	if !l.Final {
		l.Origin = l.Totals
	}
	l.Final = false
	return l
}

// OfCache names the engine's counts for the cache device.
func OfCache(s cache.Stats) Totals {
	return Totals{Counters: control.Counts{
		"read_bytes":    float64(s.ReadBytes),
		"written_bytes": float64(s.WrittenBytes),
		"evictions":     float64(s.Evictions),
		"commits":       float64(s.Commits),
		"errors":        float64(s.Errors),
		"state_errors":  float64(s.StoreErrors),
		"garbled_clean": float64(s.GarbledClean),
		"garbled_dirty": float64(s.GarbledDirty),
	}}
}

// OfVolume names the engine's counts for a volume.
func OfVolume(s cache.VolumeStats) Totals {
	return Totals{Counters: control.Counts{
		"read_hits":              float64(s.Counts.ReadHits),
		"read_misses":            float64(s.Counts.ReadMisses),
		"read_bytes":             float64(s.Counts.ReadBytes),
		"absorbed_writes":        float64(s.Counts.AbsorbedWrites),
		"disk_writes":            float64(s.Counts.DiskWrites),
		"written_bytes":          float64(s.Counts.WrittenBytes),
		"flushes":                float64(s.Counts.Flushes),
		"discards":               float64(s.Counts.Discards),
		"failed_requests":        float64(s.Counts.FailedRequests),
		"write_stalls":           float64(s.Counts.Stalls),
		"filled_bytes":           float64(s.Counts.FilledBytes),
		"written_back_bytes":     float64(s.Counts.WrittenBackBytes),
		"disk_read_bytes":        float64(s.Counts.DiskReadBytes),
		"disk_written_bytes":     float64(s.Counts.DiskWrittenBytes),
		"disk_errors":            float64(s.Counts.DiskErrors),
		"write_back_errors":      float64(s.Counts.WriteBackErrors),
		"unreadable_dirty_reads": float64(s.Counts.UnreadableDirty),
	}}
}

// OfPower names a controller's counts.
func OfPower(s spindown.Status) Totals {
	t := Totals{SpinUps: control.Counts{}, Seconds: control.Counts{}}
	for reason, count := range s.SpinUps {
		t.SpinUps[reason] = float64(count)
	}
	for state, spent := range s.TimeIn {
		t.Seconds[control.SecondsIn(state)] = spent.Seconds()
	}
	return t
}
