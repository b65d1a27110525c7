// Package sim plays a block trace through the daemon's set map and policies, on a model of a drive,
// and reports energy, spin-ups, hits, wear and latency beside those of simpler designs.
//
// Only the moving of data is modelled. Every decision is made by the code that the daemon runs, called
// in the engine's order, and a test holds the two to the same result.
package sim

import (
	"errors"
	"fmt"
	"math/bits"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/pkg/setmap"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// Limits, which bound the memory of a simulation.
const (
	MaxDiskSize = 256 * units.TiB // at the default set size
	maxSets     = MaxDiskSize / units.MiB
	maxSlots    = 16 << 20
	minSlots    = 8
	minSetSize  = setmap.BlockSize
	maxSetSize  = 8 * units.MiB
)

// Config is the cache and the drive to simulate.
type Config struct {
	CacheSize, SetSize int64
	// DiskSize is how far fetching ahead may go. Zero means as far as the trace reaches.
	DiskSize    int64
	Drive       Drive
	SSDWatts    float64       // while idle
	Idle        time.Duration // or spindown.Auto or spindown.Never
	MaxSpinUps  int
	MaxDirtyAge time.Duration
	FillBudget  int64 // as in policy.Settings
	// Placement, if set, also adds the comparison of all placements to the result.
	Placement placement.Method
	// Progress, if set, is told now and then how many requests have been played.
	Progress func(done, total int64)

	// needed, if set, is told of each stretch of work that could not wait.
	needed func(from, to time.Duration)
}

// Validate refuses a configuration that cannot be simulated on any trace.
func (c Config) Validate() error {
	switch {
	case c.SetSize < minSetSize || c.SetSize > maxSetSize || bits.OnesCount64(uint64(c.SetSize)) != 1:
		return fmt.Errorf("the set size must be a power of two from %v to %v", units.Size(minSetSize), units.Size(maxSetSize))
	case c.CacheSize < minSlots*c.SetSize || c.CacheSize > maxSlots*c.SetSize:
		return fmt.Errorf("with sets of %v, the cache size must be from %v to %v",
			units.Size(c.SetSize), units.Size(minSlots*c.SetSize), units.Size(maxSlots*c.SetSize))
	case !(c.SSDWatts >= 0 && c.SSDWatts <= 100):
		return errors.New("the SSD's idle power must be from 0 to 100 W")
	case c.MaxSpinUps < 0:
		return errors.New("the number of spin-ups a day cannot be negative: use 0 for no limit")
	case c.Placement != "" && c.Placement != placement.LRU && c.CacheSize < 3*placement.ExtentSize:
		return fmt.Errorf("placing extents of %v takes a cache of at least %v", units.Size(placement.ExtentSize), units.Size(3*placement.ExtentSize))
	}
	return c.Drive.Validate()
}

// Result is what `simulate --json` prints.
type Result struct {
	Requests        int64   `json:"requests"`
	Reads           int64   `json:"reads"`
	Writes          int64   `json:"writes"`
	ReadBytes       int64   `json:"read_bytes"`
	WriteBytes      int64   `json:"write_bytes"`
	DurationSeconds float64 `json:"duration_seconds"`

	Outcome
	ReadHits         int64   `json:"read_hits"`
	ReadHitRatio     float64 `json:"read_hit_ratio"`
	SSDWrittenBytes  int64   `json:"ssd_written_bytes"`
	FilledBytes      int64   `json:"filled_bytes"`
	DiskReadBytes    int64   `json:"disk_read_bytes"`
	DiskWrittenBytes int64   `json:"disk_written_bytes"`
	// Wakes counts the spin-ups by reason.
	Wakes map[string]int `json:"wakes"`
	// IdleSeconds is the timeout in force at the end, or -1 for never.
	IdleSeconds float64 `json:"idle_seconds"`
	// BehindSeconds is the work that the disk still had queued when the trace ended.
	BehindSeconds float64 `json:"behind_seconds"`
	Latency

	Saving     Saving      `json:"saving"`
	Baselines  Baselines   `json:"baselines"`
	Placements *Placements `json:"placements,omitempty"`
}

// Run simulates a whole trace.
func Run(requests *trace.Reader, config Config) (*Result, error) {
	info := requests.Info()
	if err := config.Validate(); err != nil {
		return nil, err
	}
	if config.DiskSize == 0 {
		config.DiskSize = info.Size
	}
	switch {
	case config.DiskSize < info.Size:
		return nil, fmt.Errorf("the trace reaches %v, beyond a disk of %v", units.Size(info.Size), units.Size(config.DiskSize))
	case config.DiskSize/config.SetSize > maxSets:
		return nil, fmt.Errorf("a disk of %v is past the limit of %v: check the trace's offset unit, or pick one of its disks",
			units.Size(config.DiskSize), units.Size(maxSets*config.SetSize))
	}
	config.DiskSize = (config.DiskSize + setmap.BlockSize - 1) / setmap.BlockSize * setmap.BlockSize

	result := &Result{
		Requests: info.Requests, Reads: info.Reads, Writes: info.Writes, ReadBytes: info.ReadBytes, WriteBytes: info.WriteBytes,
		DurationSeconds: info.Duration.Seconds(), Wakes: map[string]int{},
	}
	var err error
	d := newDaemon(config, info.Duration, result)
	if config.Placement != "" {
		if result.Placements, err = comparePlacements(requests, config); err != nil {
			return nil, err
		}
	}
	if config.Placement == placement.Oracle {
		if d.forecasts, err = forecastEpochs(requests, config, d.plan.PlacementRoom()); err != nil {
			return nil, err
		}
	}
	baselines := make(chan Baselines)
	go func() {
		baselines <- playBaselines(requests.All(), meter{drive: config.Drive, duration: info.Duration})
	}()
	var played int64
	for r := range requests.All() {
		d.play(r)
		if played++; config.Progress != nil && played%(1<<16) == 0 {
			config.Progress(played, info.Requests)
		}
	}
	result.Baselines = <-baselines
	if err := requests.Err(); err != nil {
		return nil, err
	}
	d.finish()
	result.Saving = result.saving(config, d.hitBytes+result.DiskWrittenBytes+result.SSDWrittenBytes)
	result.ReadHitRatio = float64(result.ReadHits) / float64(max(result.Reads, 1))
	result.IdleSeconds = -1
	if timeout := d.sleep.Timeout(); timeout != spindown.Never {
		result.IdleSeconds = timeout.Seconds()
	}
	return result, nil
}
