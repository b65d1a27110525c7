package health

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/setmap"
)

const (
	// quietTime without other requests lets the scan read. It outlasts a program's think time.
	quietTime = 200 * time.Millisecond
	// maxYield is the longest wait for quiet, so that a disk that is never idle is still scanned.
	maxYield = time.Second
	// awakePoll is how often a scan asks whether a sleeping disk has woken. Asking is free.
	awakePoll = 500 * time.Millisecond
)

// Scan carries out a request on the disk, which must stay open until it returns. The reads bypass the cache.
func (m *Monitor) Scan(ctx context.Context, disk Disk, request scan.Request, progress func(done, total int64)) (*scan.Outcome, error) {
	info := m.volume.Info()
	if request.Rewrite || !request.Last {
		if !m.scanning.TryLock() {
			return nil, fmt.Errorf("%s is being scanned already. 'ssdcached scan --last' shows how far that has come", info.Path)
		}
		defer m.scanning.Unlock()
	}
	request.Last = request.Last || request.Rewrite
	job := scan.Job{Name: info.Path, Key: m.key(), Disk: disk, Size: info.Size, Store: m.store, Options: scan.Options{
		SectorSize: disk.SectorSize, Progress: progress, Seed: rand.Uint64(),
		Acquire: func(ctx context.Context, offset, length int64) (func(), error) {
			return m.acquire(ctx, disk.Power, request.WhileAwake, offset, length)
		},
		Found: func(finding scan.Finding) { m.found(ctx, finding) },
		Save:  m.remember,
	}}
	outcome, err := job.Do(ctx, request)
	if err != nil {
		return nil, err
	}
	if request.Rewrite {
		m.rewrite(ctx, disk, outcome)
	}
	for i, place := range outcome.Report.Places {
		for _, kept := range m.keep(place.Extent) {
			outcome.Report.Places[i].CachedBytes += kept.Length
		}
	}
	return outcome, nil
}

// acquire waits until one of the scan's reads may go to the disk.
func (m *Monitor) acquire(ctx context.Context, power cache.Power, whileAwake bool, offset, length int64) (release func(), err error) {
	for deadline := time.Now().Add(maxYield); time.Now().Before(deadline); {
		wait := quietTime - m.watcher.QuietFor(time.Now())
		if wait <= 0 {
			break
		}
		if err := await.Pause(ctx, wait); err != nil {
			return nil, err
		}
	}
	if !whileAwake {
		power.Need("scan", offset, length)
	}
	for whileAwake && !power.Borrow() {
		if err := await.Pause(ctx, awakePoll); err != nil {
			return nil, err
		}
	}
	ticket := m.watcher.Start(time.Now(), diskmodel.Probe, offset, length)
	return func() {
		m.watcher.End(time.Now(), ticket, nil)
		power.Release(!whileAwake)
	}, nil
}

// found keeps the cache's copy of a bad place at once. Of a slow one it makes a copy, while it still can.
func (m *Monitor) found(ctx context.Context, finding scan.Finding) {
	if finding.Kind == scan.Slow {
		if err := m.volume.Warm(ctx, []cache.Range{cache.Range(finding.Extent)}, 0, nil); err != nil {
			m.log.Warn("a slow place could not be copied to the cache", "offset", finding.Offset, "error", err)
		}
	}
	m.log.Warn("the scan found a bad place on the disk", "fault", finding.Kind, "offset", finding.Offset, "length", finding.Length,
		"cached", len(m.keep(finding.Extent)) > 0)
}

// rewrite writes the cached copies of the bad places to the disk, which mends or replaces the sectors.
// A place leaves the findings only if it can then be read.
func (m *Monitor) rewrite(ctx context.Context, disk Disk, outcome *scan.Outcome) {
	var rewritten []scan.Extent
	for _, finding := range outcome.State.Known() {
		for _, kept := range m.keep(finding.Extent) {
			if ctx.Err() != nil {
				outcome.Stopped = "it was interrupted"
				break
			}
			err := m.volume.Rewrite(cache.Range(kept))
			if err == nil {
				err = m.readBack(ctx, disk, kept)
			}
			if err != nil {
				outcome.Warnings = append(outcome.Warnings, fmt.Sprintf("Rewriting did not mend byte %d: %v. The cache keeps its copy.", kept.Offset, err))
				continue
			}
			m.log.Info("rewrote a bad place from the cache", "offset", kept.Offset, "length", kept.Length)
			outcome.State.Repaired(kept)
			rewritten = append(rewritten, kept)
		}
	}
	if err := scan.Save(m.store, m.key(), outcome.State); err != nil {
		outcome.Warnings = append(outcome.Warnings, fmt.Sprintf("The repairs could not be recorded: %v.", err))
	}
	m.remember(outcome.State)
	outcome.Report = scan.NewReport(outcome.Report.Disk, outcome.State, outcome.Report.Calibrated)
	outcome.Report.Rewritten = rewritten
}

func (m *Monitor) readBack(ctx context.Context, disk Disk, extent scan.Extent) error {
	release, err := m.acquire(ctx, disk.Power, false, extent.Offset, extent.Length)
	if err != nil {
		return err
	}
	defer release()
	buffer := device.Buffer(16 * setmap.BlockSize)
	for offset := extent.Offset; offset < extent.End() && err == nil; offset += int64(len(buffer)) {
		_, err = disk.ReadAt(buffer[:min(int64(len(buffer)), extent.End()-offset)], offset)
	}
	return err
}
