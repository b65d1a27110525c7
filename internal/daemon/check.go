package daemon

import (
	"cmp"
	"context"
	"errors"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// CheckReport is what `check --json` prints.
type CheckReport struct {
	Cache string `json:"cache"`
	// Damage says what is wrong with the metadata. The volumes' figures then count what can be saved.
	Damage string `json:"damage,omitempty"`
	// Shrunk says that the device is smaller than the cache, which then caches nothing.
	Shrunk bool `json:"shrunk,omitempty"`
	// Stopped says that the cache was closed in good order.
	Stopped bool `json:"stopped_in_order"`
	// BadCleanBytes is data that fails likewise, and that the disks have too.
	BadCleanBytes int64           `json:"bad_clean_bytes"`
	Findings      []string        `json:"findings"`
	Volumes       []CheckedVolume `json:"volumes"`
}

// CheckedVolume is a volume's part of a CheckReport.
type CheckedVolume struct {
	Name        string `json:"name"`
	Disk        string `json:"disk"`
	CachedBytes int64  `json:"cached_bytes"`
	DirtyBytes  int64  `json:"dirty_bytes"`
	// Unreadable is dirty data that the cache device fails to read, or has garbled.
	Unreadable []Extent `json:"unreadable"`
}

// Extent is bytes of a volume.
type Extent struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Check verifies a stopped cache and reads its data. It writes nothing and touches no disk.
func Check(ctx context.Context, options Options, progress func(done, total int64)) (CheckReport, error) {
	if err := control.CheckStopped(options.Config.StateDir); errors.Is(err, control.ErrRunning) {
		if another, err := servesAnother(ctx, options); !another {
			return CheckReport{}, cmp.Or(err, errors.New("the daemon is running, and only a stopped cache can be checked. Stop it first, or see 'ssdcached status'"))
		}
	} else if err != nil {
		return CheckReport{}, err
	}
	s, err := locate(ctx, options, access{readOnly: true, patience: claimPatience})
	if err != nil {
		return CheckReport{}, err
	}
	defer s.close()
	check := func(salvage bool) (cache.Report, error) {
		inspect, err := s.inspectOptions()
		if err != nil {
			return cache.Report{}, err
		}
		inspect.Salvage = salvage
		return cache.Check(ctx, s.ssd, inspect, progress)
	}
	result := CheckReport{Cache: s.path, Findings: []string{}, Volumes: []CheckedVolume{}}
	report, err := check(false)
	if errors.Is(err, cache.ErrDamaged) {
		result.Damage = err.Error()
		if report, err = check(true); errors.Is(err, cache.ErrDamaged) {
			return result, explainHeader(s.path, err)
		}
	}
	if interrupted(err) {
		return result, message.Refuse("the check was interrupted")
	} else if err != nil {
		return result, explainCache(s.path, err)
	}
	result.Stopped, result.Findings = report.Stopped, append(result.Findings, report.Findings...)
	result.BadCleanBytes, result.Shrunk = report.BadCleanBytes, report.Shrunk != ""
	for i, info := range report.Volumes {
		volume := CheckedVolume{info.Name, info.Path, report.Usage[i].CachedBytes, report.Usage[i].DirtyBytes, []Extent{}}
		for _, lost := range report.Unreadable {
			if lost.Volume == info.Name {
				volume.Unreadable = append(volume.Unreadable, Extent(lost.Range))
			}
		}
		result.Volumes, result.Findings = append(result.Volumes, volume), append(result.Findings, s.doubts(info, report.Usage[i])...)
	}
	return result, nil
}
