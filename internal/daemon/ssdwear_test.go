package daemon

import (
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/wear"
)

func TestAWarningOutlastsAnSSDThatStopsAnswering(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w ssdWear
		answers := make(chan error)
		beneath := func() ([]string, error) { return []string{"/dev/dm-0", "/dev/nvme0n1"}, nil }
		go w.watch(t.Context(), beneath, func(path string) (wear.Report, error) {
			if path == "/dev/dm-0" {
				return wear.Report{}, wear.ErrNotAsked
			}
			return wear.Report{Warnings: []string{"it has become read-only"}}, <-answers
		}, slog.New(slog.DiscardHandler))
		expect := func(when string, drives int, readAt time.Time) {
			var status control.CacheStatus
			synctest.Wait()
			if w.addTo(&status); len(status.Drives) != drives || len(status.Problems) != drives || drives > 0 && !status.Drives[0].ReadAt.Equal(readAt) {
				t.Errorf("%s: %+v", when, status)
			}
		}
		first := time.Now()
		expect("while it hangs", 0, first)
		answers <- nil
		expect("after its answer", 1, first)
		answers <- errors.New("timeout")
		expect("after a failure", 1, first)
		answers <- nil
		expect("after the next answer", 1, first.Add(2*wearInterval))
	})
}
