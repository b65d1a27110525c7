package health

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestADiskThatGrewKeepsItsFindings(t *testing.T) {
	withRig(t, func(r *rig) {
		r.disk.SetHook(func(request fakedev.Request) error {
			if request.Op == fakedev.Read && touches(request, 40*units.MiB) {
				return errors.New("a bad sector")
			}
			return nil
		})
		r.scan(scan.Request{})
		found := r.Stats().UnreadableSectors

		r.volume.Disconnect()
		r.disk = r.disk.Grown(2 * diskSize)
		_, err := r.volume.Connect(cache.Disk{Device: r.disk, Power: &r.power})
		r.must(errors.Join(err, r.volume.Grow(t.Context(), 2*diskSize)))
		r.Monitor = New(r.volume, diskmodel.NewWatcher(2*diskSize), r.store, slog.New(slog.DiscardHandler))
		if kept := r.Stats().UnreadableSectors; kept != found || found == 0 {
			t.Errorf("of %d bad sectors, %d are still known", found, kept)
		}
		if state := r.scan(scan.Request{}).State; state.Position != 2*diskSize {
			t.Errorf("the next scan ends at %d", state.Position)
		}
	})
}
