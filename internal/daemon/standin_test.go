package daemon

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// withoutSSD has a history serve its volumes, kills and power cuts included, while a clean SSD is away.
func (h *history) withoutSSD() error {
	if h.tampered || !h.dirKnows || h.w.dir.full {
		return nil
	}
	// Files that have moved since the record are taken for copies, unless their cache is there to show otherwise.
	if r, _ := (dirOf{h.w}).Read(); r.Drained == nil || r.mayBeDirty() || r.StateDir != h.w.dir.path {
		return nil
	}
	h.note("take the SSD out")
	ssd := h.w.byID(h.ssd)
	h.w.unplug(ssd)
	for range 1 + h.rng.IntN(3) {
		if h.oneIn(3) {
			h.reboot()
		}
		if err := h.serve(); err != nil {
			return err
		}
	}
	if h.oneIn(2) {
		h.reboot()
	}
	h.note("put the SSD back")
	for h.w.at(ssd.path) != nil {
		ssd.path += "z"
	}
	h.w.media = append(h.w.media, ssd)
	return h.serve()
}

func (b *bench) takeOutSSD() (putBack func()) { return b.takeOut("/dev/ssd") }

func (b *bench) takeOut(path string) (putBack func()) {
	m := b.at(path)
	b.unplug(m)
	return func() {
		defer b.lock()()
		b.media = append(b.media, m)
	}
}

func (b *bench) write(v version) {
	b.Helper()
	b.must(b.device("v").Requests.Write(pattern(v, perPlace), placeAt(9), true))
}

func (b *bench) reads(v version) {
	b.Helper()
	got := make([]byte, block)
	if b.must(b.device("v").Requests.Read(got, placeAt(9))); !bytes.Equal(got, pattern(v, perPlace)) {
		b.Fatalf("the volume has version %d, and not %d", got[0], v)
	}
}

func TestACleanSSDIsDoneWithout(t *testing.T) {
	onBench(t, func(b *bench) {
		b.takeOutSSD()
		d := b.start()
		b.write(2)
		if status := d.status(); !status.Cache.Degraded || !strings.Contains(status.Cache.Problems[0], "/dev/ssd is missing") || status.DirtyBytes > 0 {
			b.Fatalf("got %+v", status)
		}
		_, err := do(Detach, d, b.options(""), DetachRequest{})
		b.fails(err, "is missing")
		b.must(d.end(keepDirty))
	})
}

func TestASettingThatTheSSDWouldNotHearOfIsRefused(t *testing.T) {
	onBench(t, func(b *bench) {
		b.takeOutSSD()
		b.takeOut("/dev/sda")
		d := b.start()
		_, err := do(Set, d, b.options(""), SetRequest{Settings: map[string]string{"idle": "9min"}})
		if err == nil {
			b.Error("the setting was taken")
		}
		b.must(d.end(keepDirty))
	})
}

func TestUnpinningNeedsNoSSD(t *testing.T) {
	onBench(t, func(b *bench) {
		b.takeOutSSD()
		d := b.start()
		v := d.named("v")
		v.pins.list = []Pin{{Name: "large", Sets: [][2]int64{{0, 1 << 30}}}, {Name: "other"}} // more than a stand-in takes
		b.must(v.pins.change(func(pins []Pin) []Pin { return pins[:1] }))
		b.must(d.end(keepDirty))
	})
}

func TestTheLargestRecordCanBeRead(t *testing.T) {
	record := &Record{ID: "id", Path: "/dev/ssd", Drained: new(cache.Outline)}
	name := strings.Repeat("n", 32)
	// These fill the superblock's 256 KiB, and are recorded twice.
	path, hardware := strings.Repeat("p", 4*KiB), strings.Repeat("h", 4*KiB)
	for range journal.MaxVolumes {
		v := cache.OutlinedVolume{
			Volume:  journal.Volume{Name: name, Path: path, Identity: hardware, Landmarks: make([]int64, 128)},
			Watched: journal.Watched{Sums: map[int64]uint32{}},
		}
		for i := int64(0); len((&journal.VolumeState{Watched: v.Watched}).Append(nil)) < journal.MaxRecord; i++ {
			v.Watched.Sums[i*block] = 0
		}
		record.Drained.Volumes = append(record.Drained.Volumes, v)
		record.Volumes = append(record.Volumes, RecordedVolume{Name: name, Path: path, Identity: hardware, Group: slices.Repeat([]string{name}, journal.MaxVolumes)})
	}
	dir := hostStateDir(t.TempDir())
	if err := dir.Write(record); err != nil {
		t.Fatal(err)
	}
	if got, err := dir.Read(); err != nil || len(got.Drained.Volumes) != journal.MaxVolumes {
		t.Fatal(err)
	}
}

func TestAnSSDThatMayBeDirtyIsNotDoneWithout(t *testing.T) {
	for name, leave := range map[string]func(*bench){
		"killed":     func(b *bench) { b.kill(b.start()) },
		"keep-dirty": func(b *bench) { b.dirtyStop() },
		"no room":    func(b *bench) { b.dir.full = true; b.dirtyStop(); b.dir.full = false },
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				leave(b)
				b.takeOutSSD()
				_, err := b.serve(b.options(""))
				b.fails(err, "the cache device is missing")
			})
		})
	}
}

// dirtyStop leaves version 1 on the SSD alone.
func (b *bench) dirtyStop() {
	d := b.start()
	time.Sleep(time.Hour)
	b.write(1)
	if b.must(d.end(keepDirty)); d.status().DirtyBytes == 0 {
		b.Fatal("nothing is dirty")
	}
}

func TestAnOldRecordCostsNoData(t *testing.T) {
	t.Run("the disk shows it", func(t *testing.T) {
		onBench(t, func(b *bench) {
			old := b.dir.clone()
			d := b.start()
			b.must(b.device("v").Requests.Write(pattern(1, perPlace), placeAt(0), true))
			b.must(d.end(drainFirst))
			b.dirtyStop()
			b.world = b.afterPowerCut(nil)
			b.dir = old
			putBack := b.takeOutSSD()
			d = b.start()
			b.fails(d.named("v").now().why, "may hold data that it lacks")
			b.says(d, "no data is at risk", false)
			_ = d.end(keepDirty)
			putBack()
			d = b.start()
			b.reads(1)
			b.must(d.end(drainFirst))
		})
	})
	t.Run("only the SSD shows it", func(t *testing.T) {
		onBench(t, func(b *bench) {
			old := b.dir.clone()
			b.dirtyStop()
			b.world = b.afterPowerCut(nil)
			b.dir = old
			putBack := b.takeOutSSD()
			d := b.start()
			b.write(2)
			b.must(d.end(drainFirst))
			putBack()
			for range 2 {
				b.world = b.afterPowerCut(nil)
				b.fails(b.drain(DiskChoice{}), "has been served through another")
			}
			b.must(b.drain(DiskChoice{IfChanged: identity.KeepDisk}))
			d = b.start()
			b.reads(2)
			b.must(d.end(drainFirst))
		})
	})
}

func TestALateSSDIsWaitedForAndThenTakenUp(t *testing.T) {
	onBench(t, func(b *bench) {
		time.AfterFunc(ssdPatienceAtBoot/2, b.takeOutSSD())
		d := b.start()
		if d.site.away != nil {
			b.Fatal("the SSD was not waited for")
		}
		b.write(1)
		b.must(d.end(drainFirst))

		putBack := b.takeOutSSD()
		d = b.start()
		b.device("v").setMounted(true)
		b.write(2)
		putBack()
		time.Sleep(time.Minute)
		if synctest.Wait(); len(d.fatal) == 0 {
			b.Fatal("the SSD's return went unnoticed")
		}
		b.must(d.end(handOver))
		d = b.start()
		b.reads(2)
		b.must(cmp.Or(b.device("v").Requests.Flush(), d.end(drainFirst)))
		if slices.Concat(d.status().Cache.Problems, d.status().Volumes[0].Problems) != nil {
			b.Fatalf("got %+v", d.status())
		}
	})
}
