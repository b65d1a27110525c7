package health

import (
	"bytes"
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/diskmodel"
	"github.com/ssdcached/ssdcached/internal/fakedev"
	"github.com/ssdcached/ssdcached/internal/scan"
	"github.com/ssdcached/ssdcached/internal/state"
	"github.com/ssdcached/ssdcached/internal/units"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const (
	block    = 4096
	diskSize = 64 * units.MiB
)

// power is a disk that is up unless asleep is set.
type power struct {
	asleep atomic.Bool
	needs  atomic.Int64
}

func (p *power) Need(string, int64, int64) { p.needs.Add(1); p.asleep.Store(false) }
func (p *power) Borrow() bool              { return !p.asleep.Load() }
func (p *power) Release(bool)              {}

type rig struct {
	*Monitor
	t     *testing.T
	disk  *fakedev.Device
	power power
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func withRig(t *testing.T, test func(*rig)) {
	store := state.Open(t.TempDir())
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, disk: fakedev.New(diskSize, 512)}
		ssd := fakedev.New(8*units.MiB, 512)
		r.must(cache.Format(ssd, cache.Layout{SetSize: 64 * units.KiB}, cache.Options{}))
		c, err := cache.Open(ssd, cache.Options{})
		r.must(err)
		defer c.Close()
		volume, err := c.Attach(cache.Label{Name: "data", Identity: "disk-1"}, r.disk, nil)
		r.must(err)
		r.must(volume.Connect(cache.Disk{Device: r.disk, Power: &r.power, Identity: "disk-1"}))
		r.Monitor = New(volume, store, slog.New(slog.DiscardHandler))
		test(r)
	})
}

func (r *rig) scan(request scan.Request) *scan.Outcome {
	r.t.Helper()
	outcome, err := r.Scan(r.t.Context(), Disk{r.disk, 512, &r.power}, request, nil)
	r.must(err)
	return outcome
}

func touches(request fakedev.Request, offset int64) bool {
	return request.Offset <= offset && offset < request.Offset+request.Length
}

func TestKeepsAndRewritesTheCachedCopy(t *testing.T) {
	withRig(t, func(r *rig) {
		const cached, incurable, lost, slow = 10 * units.MiB, 11 * units.MiB, 40 * units.MiB, 50 * units.MiB
		good := bytes.Repeat([]byte("good"), block/4)
		r.disk.Poke(good, cached)
		r.must(r.volume.Warm(r.t.Context(), []cache.Range{{Offset: cached, Length: block}, {Offset: incurable, Length: block}}, 0, nil))
		r.disk.Poke(make([]byte, block), cached)
		var mended, sped atomic.Bool
		r.disk.SetHook(func(request fakedev.Request) error {
			switch read := request.Op == fakedev.Read; {
			case request.Op == fakedev.Write && touches(request, cached):
				mended.Store(true)
			case request.Op == fakedev.Write && touches(request, slow):
				sped.Store(true)
			case read && (touches(request, cached) && !mended.Load() || touches(request, lost) || touches(request, incurable)):
				return syscall.EIO
			case read && touches(request, slow) && !sped.Load():
				time.Sleep(200 * time.Millisecond)
			}
			return nil
		})
		r.disk.Requests()
		places := r.scan(scan.Request{}).Report.Places
		if len(places) != 4 || places[0].CachedBytes != 512 || places[2].CachedBytes != 0 || places[3].CachedBytes != block {
			r.t.Fatalf("found %+v", places)
		}
		for _, request := range r.disk.Requests() {
			if request.Op != fakedev.Read {
				r.t.Fatalf("the scan sent %+v", request)
			}
		}
		if got := r.Stats(); got != (Stats{UnreadableSectors: 3, SlowSectors: 8}) {
			r.t.Errorf("stats are %+v", got)
		}

		// The copies outlast a change of the pins, a new monitor, and twice the cache's size in other data.
		r.must(r.volume.SetPins(nil))
		r.Monitor = New(r.volume, r.store, r.log)
		for offset := int64(16 * units.MiB); offset < 32*units.MiB; offset += units.MiB {
			r.must(r.volume.Warm(r.t.Context(), []cache.Range{{Offset: offset, Length: units.MiB}}, 0, nil))
			synctest.Wait()
		}
		outcome := r.scan(scan.Request{Rewrite: true})
		if !bytes.Equal(r.disk.AfterPowerCut(nil).Peek(cached, block), good) {
			r.t.Error("the disk does not have the good copy")
		}
		report := outcome.Report
		if len(report.Rewritten) != 2 || len(report.Places) != 2 || len(outcome.Warnings) != 1 || r.Stats().UnreadableSectors != 2 {
			r.t.Errorf("got %+v, warnings %q", report, outcome.Warnings)
		}
	})
}

func TestWhileAwakeNeitherWakesNorKeepsUp(t *testing.T) {
	withRig(t, func(r *rig) {
		r.power.asleep.Store(true)
		r.disk.Requests()
		needs := r.power.needs.Load()
		outcome := r.scan(scan.Request{WhileAwake: true, For: time.Hour})
		if sent := r.disk.Requests(); len(sent) > 0 || outcome.Report.Complete || outcome.Stopped != "" {
			r.t.Fatalf("a sleeping disk got %d requests; %+v", len(sent), outcome)
		}
		time.AfterFunc(time.Minute, func() { r.power.asleep.Store(false) })
		if !r.scan(scan.Request{WhileAwake: true}).Report.Complete || r.power.needs.Load() != needs {
			r.t.Error("the scan did not finish, or kept the disk up")
		}
	})
}

func TestYieldsToDemand(t *testing.T) {
	withRig(t, func(r *rig) {
		ctx, stop := context.WithCancel(r.t.Context())
		defer stop()
		go func() {
			for ctx.Err() == nil {
				ticket := r.Watcher.Start(time.Now(), diskmodel.Read, 0, block)
				_ = pause(ctx, 10*time.Millisecond)
				r.Watcher.End(time.Now(), ticket, nil)
				_ = pause(ctx, 20*time.Millisecond)
			}
		}()
		go func() {
			time.Sleep(time.Second)
			if _, err := r.Scan(ctx, Disk{}, scan.Request{}, nil); err == nil || !strings.Contains(err.Error(), "already") {
				r.t.Errorf("a second scan got %v", err)
			}
		}()
		synctest.Wait()
		if read := r.scan(scan.Request{For: 20 * time.Second}).Report.ScannedBytes; read < 10*units.MiB || read > 20*units.MiB {
			r.t.Errorf("read %v in 20 s beside steady demand, want about a chunk a second", units.Size(read))
		}
	})
}

func TestDrainTimeFollowsTheStoredModel(t *testing.T) {
	withRig(t, func(r *rig) {
		r.power.asleep.Store(true)
		for i := range int64(16) {
			r.must(r.volume.Write(make([]byte, block), i*4*units.MiB+units.MiB, 0))
		}
		before := r.DrainTime()
		model := diskmodel.Reference(diskSize)
		model.C0 += 10
		r.must(diskmodel.Save(r.store, "disk-1", model))
		r.LoadModel()
		if longer := r.DrainTime() - before; longer.Round(time.Millisecond) != 160*time.Millisecond {
			r.t.Errorf("16 seeks of 10 ms more add %v to %v", longer, before)
		}
	})
}
