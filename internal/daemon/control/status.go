package control

import (
	"maps"
	"strings"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/wear"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// Status is what `status --json` prints.
type Status struct {
	Running bool `json:"running"`
	// Stopping says that the daemon is on its way out, and may be draining.
	Stopping bool   `json:"stopping,omitempty"`
	PID      int    `json:"pid,omitempty"`
	Version  string `json:"version,omitempty"`
	Metrics  string `json:"metrics_address,omitempty"`
	NBD      string `json:"nbd_socket,omitempty"`
	// DirtyBytes is the sum over the volumes.
	DirtyBytes int64          `json:"dirty_bytes"`
	Cache      CacheStatus    `json:"cache"`
	Volumes    []VolumeStatus `json:"volumes"`
}

// CacheStatus describes the cache device.
type CacheStatus struct {
	Path        string `json:"path"`
	ID          string `json:"id"`
	SizeBytes   int64  `json:"size_bytes"`
	UsedBytes   int64  `json:"used_bytes"`
	PinnedBytes int64  `json:"pinned_bytes"`
	SetBytes    int64  `json:"set_size_bytes"`
	// FillBudget is in bytes a day. It is negative for no limit, and absent while the daemon is stopped.
	FillBudget int64 `json:"fill_budget_bytes,omitempty"`
	// FillLeft is what may still be filled before FillRenews, with the rest of the first fill. Both are absent without a budget in force.
	FillLeft   *int64    `json:"fill_budget_left_bytes,omitempty"`
	FillRenews time.Time `json:"fill_budget_renews_at,omitzero"`
	Degraded   bool      `json:"degraded"`
	Counters   Counts    `json:"counters"`
	Problems   []string  `json:"problems,omitempty"`
	// MinorProblems are those of Problems that put neither data nor service at risk.
	MinorProblems []string `json:"minor_problems,omitempty"`
	// Drives are those under the cache that have told the running daemon of their wear.
	Drives []SSDStatus `json:"drives,omitempty"`
}

// SSDStatus is what a drive under the cache last said of itself.
type SSDStatus struct {
	Path string `json:"path"`
	wear.Report
	ReadAt time.Time `json:"read_at"`
}

// VolumeStatus describes one volume.
type VolumeStatus struct {
	Name string `json:"name"`
	Disk string `json:"disk"`
	// Device is /dev/ublkbN, /dev/nbdN or the NBD URI, while the volume is served.
	Device    string `json:"device,omitempty"`
	SizeBytes int64  `json:"size_bytes"`
	// Mode is the one in force.
	Mode      string `json:"mode"`
	Online    bool   `json:"online"`
	Detaching bool   `json:"detaching,omitempty"`
	// Scrubbing says that the disk answers all reads, as `ssdcached scrub` is running.
	Scrubbing bool `json:"scrubbing,omitempty"`

	CachedBytes  int64     `json:"cached_bytes"`
	DirtyBytes   int64     `json:"dirty_bytes"`
	DirtySince   time.Time `json:"dirty_since,omitzero"`
	ReadHitRatio float64   `json:"read_hit_ratio"`
	// Whole is whole, mixed or unknown. A whole disk holds the volume as it was at WholeAsOf, or without that, as it is.
	Whole     string    `json:"whole"`
	WholeAsOf time.Time `json:"whole_as_of,omitzero"`
	// Group names the other volumes that are written back together with this one.
	Group []string `json:"group,omitempty"`
	// DrainSeconds is modelled, and present for a calibrated disk.
	DrainSeconds float64 `json:"drain_seconds,omitempty"`

	Power    Power             `json:"power"`
	Settings map[string]string `json:"settings"`
	Counters Counts            `json:"counters"`
	Problems []string          `json:"problems,omitempty"`
	// MinorProblems are those of Problems that put neither data nor service at risk.
	MinorProblems []string `json:"minor_problems,omitempty"`
	// Lost has the dirty blocks that the SSD fails to give, up to a few hundred.
	Lost []LostBlock `json:"lost,omitempty"`
}

// LostBlock is 4 KiB of a volume.
type LostBlock struct {
	Offset int64 `json:"offset"`
	// Use is file, metadata, free or unknown.
	Use string `json:"use"`
	// Path is that of the file, or for metadata that of a directory, if it is known.
	Path string `json:"path,omitempty"`
}

// Power describes a disk's sleep.
type Power struct {
	// State is one of spindown's, or "unknown" while the disk is not connected.
	State   string    `json:"state"`
	Since   time.Time `json:"since,omitzero"`
	SleepAt time.Time `json:"sleep_at,omitzero"`
	// KeptUpBy names a volume on the same drives, if no stop is planned because of it.
	KeptUpBy string `json:"kept_up_by,omitempty"`
	// IdleSeconds is the timeout in force. It is negative for never.
	IdleSeconds float64 `json:"idle_timeout_seconds"`
	// Problem says why the disk can't be stopped.
	Problem string `json:"problem,omitempty"`
	SpinUps Counts `json:"spin_ups"`
	Seconds Counts `json:"time"`
}

// SecondsIn is a state's key in Power.Seconds.
func SecondsIn(state spindown.State) string {
	return strings.ReplaceAll(state.String(), "-", "_") + "_seconds"
}

// Counts are totals by name, since the cache or volume was made.
type Counts map[string]float64

// Plus returns the sums, and changes neither.
func (c Counts) Plus(other Counts) Counts {
	sums := Counts{}
	maps.Copy(sums, c)
	for name, count := range other {
		sums[name] += count
	}
	return sums
}

// Sum adds up all the counts.
func (c Counts) Sum() (sum float64) {
	for _, count := range c {
		sum += count
	}
	return sum
}
