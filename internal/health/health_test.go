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

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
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

func newRig(t *testing.T) *rig {
	r := &rig{t: t, disk: fakedev.New(diskSize, 512)}
	ssd := fakedev.New(8*units.MiB, 512)
	r.must(cache.Format(ssd, cache.Layout{SetSize: 64 * units.KiB}, cache.Options{}))
	c, err := cache.Open(ssd, cache.Options{})
	r.must(err)
	t.Cleanup(func() { _ = c.Close() })
	volume, err := c.Attach(cache.Label{Name: "data", Identity: "disk-1"}, r.disk, nil)
	r.must(err)
	_, err = volume.Connect(cache.Disk{Device: r.disk, Power: &r.power})
	r.must(err)
	r.Monitor = New(volume, diskmodel.NewWatcher(diskSize), state.Open(t.TempDir()), slog.New(slog.DiscardHandler))
	return r
}

// withRig runs a test on a fake clock.
func withRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) { test(newRig(t)) })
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
		r.Monitor = New(r.volume, r.watcher, r.store, r.log)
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
				ticket := r.watcher.Start(time.Now(), diskmodel.Read, 0, block)
				_ = await.Pause(ctx, 10*time.Millisecond)
				r.watcher.End(time.Now(), ticket, nil)
				_ = await.Pause(ctx, 20*time.Millisecond)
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
		if r.DrainTime() != 0 {
			r.t.Error("there is an estimate without a model")
		}
		model := diskmodel.Reference(diskSize)
		before := model.DrainTime(16*block, 16)
		model.C0 += 10
		r.must(diskmodel.Save(r.store, "disk-1", model))
		r.LoadModel()
		if longer := r.DrainTime() - before; longer.Round(time.Millisecond) != 160*time.Millisecond {
			r.t.Errorf("16 seeks of 10 ms more add %v to %v", longer, before)
		}
	})
}

func TestServedVolumes(t *testing.T) {
	r, dir := newRig(t), t.TempDir()
	volumes := []Served{{r.Monitor, dir, func(ctx context.Context, use func(context.Context, Disk) error) error {
		return use(ctx, Disk{r.disk, 512, &r.power})
	}}}
	progress := func(int64, int64) {}
	for target, served := range map[string]bool{"data": true, dir: true, "other": false, t.TempDir(): false} {
		result, err := ScanServed(t.Context(), volumes, ScanRequest{Target: target}, progress)
		if err != nil || (result.Outcome != nil) != served || served && !result.Outcome.Report.Complete {
			t.Errorf("%s: got %+v, %v", target, result.Outcome, err)
		}
	}

	r.power.asleep.Store(true)
	ctx, interrupt := context.WithCancel(t.Context())
	interrupt()
	result, err := ScanServed(ctx, volumes, ScanRequest{scan.Request{WhileAwake: true}, "data"}, progress)
	if err != nil || !strings.Contains(result.Outcome.Stopped, "interrupted") {
		t.Errorf("an interrupted scan gave %+v, %v", result.Outcome, err)
	}

	r.must(diskmodel.Save(r.store, "disk-1", &diskmodel.Model{RotationMs: 11, Curve: diskmodel.Curve{C0: 8, C1: 16, DTh: 1}}))
	if r.LoadModel(); r.model.Load().RotationMs != 11 {
		t.Errorf("the model is %+v", r.model.Load())
	}
}
