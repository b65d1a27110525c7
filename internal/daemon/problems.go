package daemon

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// IsOutage reports whether an error of Status shows that the cache is out of service, and not only that it could not be asked.
func IsOutage(err error) bool {
	return slices.ContainsFunc([]error{control.ErrFrozen, errNoStatus, errCacheGone, cache.ErrDamaged}, func(kind error) bool { return errors.Is(err, kind) })
}

// Problems lists what the daemon of a state directory has to report, or if that is stopped, what is wrong with the cache device.
func Problems(ctx context.Context, stateDir string) ([]string, error) {
	status, err := askStatus(ctx, stateDir)
	if errors.Is(err, control.ErrNotRunning) {
		// A search for a missing one could wake the disks.
		if missing := hostSystem(control.Canonical(stateDir), nil).missingSSD(); len(missing) > 0 {
			return missing, nil
		}
		if path, _, _ := Places(stateDir); path == "" {
			return nil, nil
		}
		options := Options{Config: config.Default(), Log: slog.New(slog.DiscardHandler)}
		options.Config.StateDir = stateDir
		status, err = stoppedStatus(ctx, options)
		status.Volumes = nil
		status.Cache.Problems = slices.DeleteFunc(status.Cache.Problems, func(problem string) bool { return slices.Contains(status.Cache.MinorProblems, problem) })
	}
	if IsOutage(err) {
		return []string{err.Error()}, nil
	}
	for _, v := range status.Volumes {
		status.Cache.Problems = append(status.Cache.Problems, v.Problems...)
	}
	return status.Cache.Problems, err
}
