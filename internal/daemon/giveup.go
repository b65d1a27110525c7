package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"syscall"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// GivenUp is the record of a cache that is gone.
type GivenUp struct {
	*Record
	// Exposure says of each volume what its disk lacks.
	Exposure []string `json:"exposure"`
}

// GiveUpCache frees the disks of a cache device that is gone for good. It writes to no disk.
func GiveUpCache(ctx context.Context, options Options) (GivenUp, error) {
	sys := options.system()
	if err := control.CheckStopped(sys.stateDir.Path()); errors.Is(err, control.ErrRunning) {
		return GivenUp{}, message.Refuse("the daemon is running, and may still save data").Next("Run 'ssdcached drain', stop the daemon, and try again")
	} else if err != nil {
		return GivenUp{}, err
	}
	record, err := sys.stateDir.Read()
	if err != nil || record == nil {
		return GivenUp{}, errors.Join(err, fmt.Errorf("%s has no record of a cache, so there is nothing to free, and what is lost is unknown. "+
			"The disks hold nothing of ssdcached's: run fsck on each, and mount it", sys.stateDir.Path()))
	}
	if err := sys.refuseUnlessLost(ctx, record, options.cachePath()); err != nil {
		return GivenUp{}, err
	}
	for _, v := range record.Volumes {
		if _, err := sys.orphans.Find(ctx, ownerOf(record.deviceKey(), v.ID)); err != nil {
			return GivenUp{}, message.Refuse("%w", err).Next("Try again")
		}
	}
	result := GivenUp{Record: record, Exposure: []string{}}
	for _, v := range record.Volumes {
		if err := sys.orphans.Remove(ctx, v.Name, ownerOf(record.deviceKey(), v.ID), true); err != nil {
			options.Log.Warn("the volume's old device goes once it is unmounted", "volume", v.Name, "error", err)
		}
		if err := sys.rules.Reveal(v.Name, sys.placeOf(v.Identity, v.Path)); err != nil {
			options.Log.Warn("the bare disk is still hidden from udev", "volume", v.Name, "error", err)
		}
		result.Exposure = append(result.Exposure, sys.exposure(record, v))
	}
	sys.logs.Remove(record.Key, record.Path)
	return result, sys.stateDir.GiveUp()
}

// isBeyondReach reports a cache device that is missing or dead. Any other failure says nothing of what it holds.
func isBeyondReach(err error) bool {
	for _, cause := range []error{errCacheGone, cache.ErrNoCache, cache.ErrDamaged, syscall.EIO, syscall.ENODEV, syscall.ENOMEDIUM, syscall.ENODATA} {
		if errors.Is(err, cause) {
			return true
		}
	}
	return isAbsent(err)
}

// refuseUnlessLost looks where the record leads, and where the user says.
func (sys *system) refuseUnlessLost(ctx context.Context, record *Record, given string) error {
	recorded, err := sys.findRecorded(record)
	if err != nil && !isBeyondReach(err) {
		return err
	}
	for _, path := range []string{recorded, given} {
		if path == "" {
			continue
		}
		if err := sys.refuseIfUsable(ctx, record, path); err != nil && !isBeyondReach(err) {
			return err
		}
	}
	return nil
}

func (sys *system) refuseIfUsable(ctx context.Context, record *Record, path string) error {
	s, err := sys.openSite(ctx, path, access{readOnly: true, patience: claimPatience})
	if err != nil {
		return err
	}
	defer s.close()
	if s.record = record; s.header.ID != record.ID {
		return nil
	}
	s.state, s.store = sys.stateDir.Open(true)
	options, err := s.inspectOptions()
	if err != nil {
		return err
	}
	options.Salvage = true
	report, err := cache.Check(ctx, s.ssd, options, nil)
	if err != nil {
		return explainHeader(path, err)
	}
	var whole units.Size
	for _, usage := range report.Usage {
		whole += units.Size(usage.DirtyBytes)
	}
	for _, lost := range report.Unreadable {
		whole -= units.Size(lost.Length)
	}
	switch {
	case whole > 0 && report.Salvaged:
		return message.Refuse("the cache on %s is present, and %v that the disks lack can be saved from it", path, whole).Next("Run 'ssdcached drain --salvage' first")
	case whole > 0:
		return message.Refuse("the cache on %s is present, and %v that the disks lack can be read from it", path, whole).
			Next("Run 'ssdcached detach' without --cache-lost; if the device takes no writes, copy it with ddrescue and run 'ssdcached drain --cache COPY'")
	case !s.rewound() && !report.Salvaged && len(report.Unreadable) == 0 && s.takesWrites(ctx):
		return message.Refuse("the cache on %s is present and works, so nothing need be lost", path).Next("Run 'ssdcached detach' without --cache-lost")
	}
	return nil
}

// takesWrites opens and closes the cache, which a failed SSD can't record.
func (s *site) takesWrites(ctx context.Context) bool {
	s.close()
	again, err := s.openSite(ctx, s.path, access{patience: claimPatience})
	if err != nil {
		return errors.Is(err, device.ErrBusy)
	}
	again.state, again.store = s.stateDir.Open(false)
	d, err := open(ctx, again, Options{Config: config.Default(), Log: slog.New(slog.DiscardHandler)})
	return err == nil && d.close() == nil && !d.cache.Stats().Degraded
}
