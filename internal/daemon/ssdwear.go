package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/internal/host/wear"
)

// wearInterval is long, as a SATA drive empties its queue for the question.
const wearInterval = 30 * time.Minute

// ssdWear keeps what the drives under the cache last said of themselves, so that no status or scrape waits for one.
type ssdWear struct {
	latest atomic.Pointer[[]control.SSDStatus]
}

// watchWear is no worker, as a drive that does not answer must not hold up the stop.
func (d *Daemon) watchWear() {
	beneath := func() ([]string, error) {
		if !d.config.Load().WatchWear || d.site.away != nil {
			return nil, nil
		}
		return d.site.devices.Beneath(d.site.ssd.Place())
	}
	d.ssdWear.watch(d.life, beneath, func(path string) (wear.Report, error) { return wear.Read(sysfs.Host, path) }, d.log)
}

func (w *ssdWear) watch(ctx context.Context, beneath func() ([]string, error), read func(path string) (wear.Report, error), log *slog.Logger) {
	for complained := false; ctx.Err() == nil; _ = await.Pause(ctx, wearInterval) {
		paths, err := beneath()
		if err == nil {
			err = w.askAll(paths, read)
		}
		if err != nil && !complained {
			log.Info("the SSD's wear could not be read", "error", err)
		}
		complained = err != nil
	}
}

// askAll keeps the last answer of a drive that gives none: its alert must not end as it gets worse.
func (w *ssdWear) askAll(paths []string, read func(path string) (wear.Report, error)) (failures error) {
	var answers []control.SSDStatus
	for _, path := range paths {
		report, err := read(path)
		if err == nil {
			answers = append(answers, control.SSDStatus{Path: path, Report: report, ReadAt: time.Now()})
		} else if !errors.Is(err, wear.ErrNotAsked) {
			failures = errors.Join(failures, err)
			answers = append(answers, slices.DeleteFunc(w.drives(), func(last control.SSDStatus) bool { return last.Path != path })...)
		}
	}
	w.latest.Store(&answers)
	return failures
}

func (w *ssdWear) drives() []control.SSDStatus {
	if latest := w.latest.Load(); latest != nil {
		return slices.Clone(*latest)
	}
	return nil
}

func (w *ssdWear) addTo(status *control.CacheStatus) {
	status.Drives = w.drives()
	for _, drive := range status.Drives {
		if len(drive.Warnings) > 0 {
			status.Problems = append(status.Problems, fmt.Sprintf("the SSD %s says that %s, so dirty data is at risk. Run 'ssdcached drain', then 'ssdcached replace-cache'",
				drive.Path, strings.Join(drive.Warnings, ", and that ")))
		}
	}
}
