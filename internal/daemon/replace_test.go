package daemon

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

var toNew = ReplaceRequest{Path: "/dev/new"}

func (b *bench) moveTo(d *Daemon, request ReplaceRequest) (*Daemon, Replaced) {
	b.Helper()
	next, result, err := b.replaceServed(d, request, func() {})
	b.must(err)
	return next, result
}

func failing(op fakedev.Op) fakedev.Hook {
	return func(r fakedev.Request) error {
		if r.Op == op {
			return syscall.EIO
		}
		return nil
	}
}

func TestAReplacementLeavesASleepingDiskAlone(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		d := b.start()
		b.write(2)
		_, err := do(AddPin, d, Options{}, PinRequest{Name: "pin", WarmRequest: WarmRequest{Data: []cache.Range{{Offset: MiB, Length: block}}}})
		b.must(err)
		_, err = do(Set, d, Options{}, SetRequest{Settings: map[string]string{"idle": "1min"}})
		b.must(err)
		for d.named("v").disk().power.Status().State != spindown.Standby {
			time.Sleep(time.Minute)
		}
		disk, before := b.at("/dev/sda"), d.status().Volumes[0]
		disk.Requests()
		d, result, err := b.replaceServed(d, toNew, func() { b.reads(2) })
		b.must(err)
		b.reads(2)
		synctest.Wait()
		after, pins := d.status().Volumes[0], describePins(d.list())
		if sent := disk.Requests(); len(sent) > 0 || after.Power.State != "standby" {
			b.Errorf("the disk is %s, and got %v", after.Power.State, sent)
		}
		if after.CachedBytes != before.CachedBytes || after.Counters["written_bytes"] != block || after.Settings["idle"] != before.Settings["idle"] || len(pins) != 1 {
			b.Errorf("%+v has become %+v, with the pins %v", before, after, pins)
		}
		if old := b.at("/dev/ssd"); len(result.Erased) != 1 || len(bytes.Trim(old.Peek(0, old.Size()), "\x00")) > 0 {
			b.Errorf("the old SSD is not blank after %+v", result)
		}
		b.must(d.end(keepDirty))
	})
}

func TestAnSSDThatWasReplacedIsNeverServedFrom(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", b.at("/dev/ssd").Size())
		d := b.start()
		b.write(1)
		b.must(d.end(drainFirst))
		putBack := b.takeOutSSD()
		_, err := b.replaceStopped(toNew)
		b.must(err)
		putBack()
		d, err = b.serve(b.options("/dev/ssd"))
		b.must(err)
		b.write(2)
		if status := d.status().Cache; status.Path != "/dev/new" || len(status.Problems) != 1 || !strings.Contains(status.Problems[0], "/dev/ssd is not erased") {
			b.Errorf("got %+v", status)
		}
		b.must(d.end(keepDirty))

		// Not even when it is all there is, or in the heir's place.
		putBack = b.takeOut("/dev/new")
		for _, path := range []string{"/dev/new", "/dev/ssd"} {
			b.media[len(b.media)-1].path = path
			for _, named := range []string{"", path} {
				_, err = b.serve(b.options(named))
				b.fails(err, "the cache device is missing")
			}
		}
		putBack()
		if result, err := b.replaceStopped(toNew); err != nil || !result.Earlier || len(result.Erased) != 1 {
			b.Errorf("got %+v, %v", result, err)
		}
		d = b.start()
		b.reads(2)
		b.must(d.end(keepDirty))
	})
}

// interruptErasing leaves the old SSD marked as replaced, with its data.
func (b *bench) interruptErasing() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	_, err := replaceHere(ctx, b.options(""), toNew, func(p ReplaceProgress) {
		if p.Step == "Copying" {
			cancel()
		}
	})
	b.fails(err, "again to erase")
}

func TestAReplacedSSDSaysSoWithoutTheStateDirectory(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		b.dirty(false)
		b.interruptErasing()
		b.dir = newFakeDir()
		_, err := b.serve(b.options("/dev/ssd"))
		b.fails(err, "replaced by the one on /dev/new")
	})
}

func TestAnOldSSDThatIsInOtherUseIsNotErased(t *testing.T) {
	for name, reuse := range map[string]func(*medium){
		"a filesystem that spares the superblocks": func(m *medium) { m.Poke([]byte("_BHRfS_M"), 65600) },
		"another cache": func(m *medium) { _ = cache.Format(m.Device, cache.Layout{SetSize: 16 * KiB}, cache.Options{}) },
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.plugSSD("/dev/new", 4*MiB)
				b.dirty(false)
				b.interruptErasing()
				old := b.at("/dev/ssd")
				reuse(old)
				before := old.writes
				if result, err := b.replaceStopped(toNew); err != nil || old.writes != before || !strings.Contains(strings.Join(result.Warnings, ""), "left as it is") {
					b.Errorf("got %+v, %v, and %d writes", result, err, old.writes-before)
				}
			})
		})
	}
}

func TestACacheThatWasCopiedOverTheOldSSDIsLeftAlone(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		d, old := b.start(), b.at("/dev/ssd")
		other := fakedev.New(old.Size(), sector)
		b.must(cache.Format(other, cache.Layout{SetSize: 16 * KiB}, cache.Options{}))
		r := newReplacement(d, toNew, func(ReplaceProgress) {})
		b.must(r.prepare(context.Background()))
		// At the last moment, as the old cache would write its superblock over it as it closes.
		b.at("/dev/new").SetHook(func(fakedev.Request) error { old.Poke(other.Peek(0, other.Size()), 0); return nil })
		d, err := r.switchOver()
		b.must(err)
		b.at("/dev/new").SetHook(nil)
		if r.finish(context.Background(), d); !bytes.Equal(old.Peek(0, old.Size()), other.Peek(0, other.Size())) {
			b.Error("it was written to")
		}
		b.must(d.close())
	})
}

func TestTheSuperblocksAreErasedOnlyOnceTheRestIsForGood(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		b.dirty(false)
		b.interruptErasing()
		old := b.at("/dev/ssd")
		old.SetHook(func(r fakedev.Request) error {
			if r.Op == fakedev.Write && r.Offset == 0 && bytes.Contains(old.AfterPowerCut(nil).Peek(0, old.Size()), pattern(1, perPlace)) {
				b.Error("a power cut could leave data that no rerun would find")
			}
			return nil
		})
		if result, err := b.replaceStopped(toNew); err != nil || len(result.Erased) != 1 {
			b.Errorf("got %+v, %v", result, err)
		}
	})
}

func TestAFileThatAReplacementLeftHalfMadeNeedsNoForce(t *testing.T) {
	onBench(t, func(b *bench) {
		d, request := b.start(), ReplaceRequest{Path: "/site/new", Size: 4 * MiB}
		r := newReplacement(d, request, func(ReplaceProgress) {})
		b.must(r.prepare(context.Background()))
		b.kill(d)
		file := b.at(request.Path)
		file.Poke(make([]byte, journal.HeadSize-block), block) // all but the label
		label := file.Peek(0, sector)
		file.Poke([]byte("somebody's own"), 0)
		_, err := b.replaceStopped(request)
		b.fails(err, "holds data")
		file.Poke(label, 0)
		_, err = b.replaceStopped(request)
		b.must(err)
	})
}

func TestADrainedSSDThatCannotBeOpenedIsReplaced(t *testing.T) {
	for _, op := range []fakedev.Op{fakedev.Read, fakedev.Write} {
		onBench(t, func(b *bench) {
			b.plugSSD("/dev/new", 4*MiB)
			d := b.start()
			b.write(1)
			b.must(d.end(drainFirst))
			b.at("/dev/ssd").SetHook(failing(op))
			if result, err := b.replaceStopped(toNew); err != nil || !strings.Contains(strings.Join(result.Warnings, ""), "not erased") {
				b.Fatalf("with a failing %v: %+v, %v", op, result, err)
			}
			d = b.start()
			b.reads(1)
			b.must(d.end(keepDirty))
		})
	}
}

func TestAFailedSSDIsReplaced(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		d := b.start()
		b.device("v").setMounted(true)
		b.write(1)
		b.at("/dev/ssd").SetHook(failing(fakedev.Write))
		b.write(2)
		b.write(3)
		if !d.status().Cache.Degraded {
			b.Fatal("the SSD has not failed")
		}
		d, result := b.moveTo(d, toNew)
		b.reads(3)
		b.write(4)
		if status := d.status(); status.Cache.Degraded || status.DirtyBytes == 0 || !strings.Contains(strings.Join(result.Warnings, ""), "not erased") {
			b.Errorf("got %+v, and %+v", result, status)
		}
		b.must(d.end(keepDirty))
	})
}

func TestAFailureAtTheSwitchLeavesTheOldCacheInCharge(t *testing.T) {
	for name, spoil := range map[string]func(*bench){
		"the new SSD":         func(b *bench) { b.at("/dev/new").SetHook(failing(fakedev.Flush)) },
		"the state directory": func(b *bench) { b.dir.full = true },
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.plugSSD("/dev/new", 4*MiB)
				d := b.start()
				b.device("v").setMounted(true)
				b.write(1)
				d, _, err := b.replaceServed(d, toNew, func() { synctest.Wait(); spoil(b) })
				b.fails(err, "was not moved")
				b.reads(1)
				b.write(2)
				if status := d.status(); status.Cache.Path != "/dev/ssd" || status.DirtyBytes == 0 {
					b.Errorf("got %+v", status)
				}
				b.at("/dev/new").SetHook(nil)
				synctest.Wait()
				b.dir.full = false
				d, _ = b.moveTo(d, toNew)
				b.reads(2)
				b.must(d.end(keepDirty))
			})
		})
	}
}

func TestWhatAReplacementRefuses(t *testing.T) {
	otherCache := func(b *bench, dirty bool) {
		b.plugDisk("/dev/sdb", "serial:b", "uuid-b")
		own := b.dir
		b.dir = newFakeDir()
		_, err := Init(context.Background(), b.options("/dev/new"), InitRequest{Layout: cache.Layout{SetSize: 16 * KiB}, Volumes: []AttachRequest{{Path: "/dev/sdb", Name: "other"}}})
		if b.must(err); dirty {
			d := b.start()
			b.must(b.device("other").Requests.Write(pattern(1, perPlace), placeAt(9), true))
			b.must(d.end(keepDirty))
		}
		b.dir = own
	}
	for words, c := range map[string]struct {
		request ReplaceRequest
		arrange func(*bench)
	}{
		"is the same device":      {request: ReplaceRequest{Path: "/dev/ssd", Force: true}},
		"are the same device":     {request: ReplaceRequest{Path: "/dev/sda", Force: true}},
		"cache /dev/sda1 overlap": {request: ReplaceRequest{Path: "/dev/sda1", Force: true}},
		"cache /dev/ssd overlap":  {request: ReplaceRequest{Path: "/dev/ssd1", Force: true}},
		"does not exist":          {request: ReplaceRequest{Path: "/dev/none"}},
		"is larger than":          {request: ReplaceRequest{Path: "/dev/new", Size: 1 << 30}},
		"too small":               {request: ReplaceRequest{Path: "/dev/new", Size: MiB}},
		"an XFS filesystem":       {toNew, func(b *bench) { b.at("/dev/new").Poke([]byte("XFSB"), 0) }},
		"holds data": {ReplaceRequest{Path: "/site/new"}, func(b *bench) {
			b.plug(medium{Device: fakedev.New(4*MiB, sector), path: "/site/new", file: true}).Poke([]byte("mine"), 3*MiB)
		}},
		"cannot be used":          {ReplaceRequest{Path: "/dev/new", Force: true}, func(b *bench) { b.at("/dev/new").claimed = true }},
		"holds another cache":     {toNew, func(b *bench) { otherCache(b, false) }},
		"no flag wipes that":      {ReplaceRequest{Path: "/dev/new", Force: true}, func(b *bench) { otherCache(b, true) }},
		"in plain text":           {toNew, func(b *bench) { b.at("/dev/sda").encryption = device.Encryption{Any: true, All: true} }},
		"without the disk":        {toNew, func(b *bench) { b.takeOut("/dev/sda") }},
		errBroken.Error():         {toNew, func(b *bench) { b.broken["overlap"] = true }},
		"cache device is missing": {toNew, func(b *bench) { b.takeOutSSD() }},
		"too small for the pins": {toNew, func(b *bench) {
			r, _ := dirOf{b.world}.Read()
			b.dir.values["pins/"+volumeKey(r.ID, 1)] = []byte(`[{"name": "all", "sets": [[0, 3145728]]}]`)
		}},
	} {
		t.Run(words, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.plugSSD("/dev/new", 4*MiB)
				if b.dirty(false); c.arrange != nil {
					c.arrange(b)
				}
				target := b.at(c.request.Path)
				if target == nil || c.request.Path == "/dev/ssd" {
					target = b.at("/dev/new")
				}
				before := target.writes
				_, err := b.replaceStopped(c.request)
				if b.fails(err, words); target.writes != before {
					b.Errorf("%s was written to", target.path)
				}
			})
		})
	}
}

func TestTheCommandWaitsForTheDaemonThatFollows(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		d := b.start()
		b.write(1)
		ctx, interrupt := context.WithCancel(context.Background())
		outcome := make(chan error)
		go func() {
			_, err := d.mover.replace(ctx, toNew, func(ReplaceProgress) {})
			outcome <- err
		}()
		next, err := (<-d.mover.ready).switchOver()
		b.must(err)
		if err := d.asCommand(ctx, nil); !errors.Is(err, errSwitching) {
			b.Errorf("another command got %v", err)
		}
		interrupt()
		b.fails(<-outcome, "now on /dev/new")
		b.must(next.mover.resume(context.Background(), DiskChoice{}, true))
		result, err := next.mover.replace(context.Background(), toNew, func(ReplaceProgress) {})
		if err != nil || !result.Earlier || len(next.status().Cache.Problems) > 0 || next.status().Volumes[0].CachedBytes == 0 {
			b.Errorf("got %+v, %v, and %+v", result, err, next.status())
		}
		b.must(next.end(keepDirty))
	})
}

// Devices without names give a cache and its heir one key, and so one handover log.
func TestWritesOutliveAKillBetweenSSDsWithoutNames(t *testing.T) {
	for _, switched := range []bool{false, true} {
		onBench(t, func(b *bench) {
			old := b.plug(medium{Device: fakedev.New(4*MiB, sector), path: "/dev/old"})
			b.must(b.init(old.path))
			b.plug(medium{Device: old.Clone(), path: "/dev/new"})
			d := b.start()
			b.device("v").setMounted(true)
			if switched {
				d, _ = b.moveTo(d, toNew)
			} else {
				r := newReplacement(d, toNew, func(ReplaceProgress) {})
				b.must(r.prepare(context.Background()))
				d.mover.setDraining(false) // as after a drain that failed
			}
			b.must(b.device("v").Requests.Write(pattern(1, perPlace), placeAt(9), false))
			b.kill(d)
			d = b.start()
			defer func() { b.must(d.end(keepDirty)) }()
			b.reads(1)
		})
	}
}

// heldClient waits on a socket.
type heldClient struct{}

func (heldClient) Hold()                {}
func (heldClient) GiveUp()              {}
func (heldClient) InUse() (bool, error) { return true, nil }

func TestAHeldClientDoesNotGoOnWithADiskThatHasChanged(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		ctx, r := context.Background(), newReplacement(b.start(), toNew, func(ReplaceProgress) {})
		b.must(r.prepare(ctx))
		r.held["v"] = heldClient{}
		d, err := r.switchOver()
		b.must(err)
		b.at("/dev/sda").Poke(pattern(7, 1), 0)
		b.must(d.mover.resume(ctx, DiskChoice{}, true))
		if synctest.Wait(); d.named("v").now().stage != refused {
			b.Errorf("got %+v", d.status().Volumes[0])
		}
		b.must(d.end(keepDirty))
	})
}

func TestAnHeirReusesNoVolumeID(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		b.must(b.detach(DetachRequest{}))
		_, err := b.replaceStopped(toNew)
		b.must(err)
		b.must(b.attach("/dev/sda"))
		if r, _ := (dirOf{b.world}).Read(); r.Volumes[0].ID != 2 {
			b.Errorf("got %+v", r.Volumes)
		}
	})
}

func TestNobodyIsToldToWipeTheNewSSD(t *testing.T) {
	onBench(t, func(b *bench) {
		b.must(b.start().end(drainFirst))
		b.takeOutSSD()
		b.plugSSD("/dev/ssd", 4*MiB).name = "serial:another"
		result, err := b.replaceStopped(ReplaceRequest{Path: "/dev/ssd"})
		if said := strings.Join(result.Warnings, ""); err != nil || !strings.Contains(said, "missing") || strings.Contains(said, "wipe") {
			b.Errorf("got %q, %v", said, err)
		}
	})
}

func TestAMoveBackToPartOfAnOldSSDErasesTheRest(t *testing.T) {
	onBench(t, func(b *bench) {
		b.must(b.init(b.plugSSD("/dev/old", 8*MiB).path))
		b.plugSSD("/dev/new", 4*MiB)
		b.dirty(false)
		old := b.at("/dev/old")
		old.Poke(pattern(marked, perPlace), 6*MiB)
		b.interruptErasing()
		_, err := b.replaceStopped(ReplaceRequest{Path: old.path, Size: 4 * MiB})
		if b.must(err); bytes.Contains(old.Peek(0, old.Size()), pattern(marked, perPlace)) {
			b.Error("data is left beyond the cache's end, where nothing will erase it")
		}
	})
}

func TestAnEarlierSSDInOtherUseIsSparedWhenAMissingOneIsNamedAgain(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugSSD("/dev/new", 4*MiB)
		b.dirty(false)
		b.interruptErasing()
		old := b.at("/dev/ssd")
		old.Poke([]byte("_BHRfS_M"), 65600)
		putBack := b.takeOut("/dev/new")
		d, before := b.start(), old.writes
		putBack()
		if d, _ = b.moveTo(d, toNew); old.writes != before {
			b.Error("the filesystem was erased")
		}
		b.must(d.end(keepDirty))
	})
}

func TestWhatIsSaidOfAMissingSSDThatTurnsUp(t *testing.T) {
	for words, spoil := range map[string]func(*bench){
		"never reached the disks": func(b *bench) {
			backup := b.dir.clone()
			b.dirtyStop()
			b.dir = backup
		},
		"may still hold": func(b *bench) {
			for _, superblock := range []int64{256 * KiB, MiB} {
				b.at("/dev/ssd").Poke([]byte("garbled"), superblock+100)
			}
		},
	} {
		onBench(t, func(b *bench) {
			b.plugSSD("/dev/new", 4*MiB)
			b.must(b.start().end(drainFirst))
			spoil(b)
			putBack := b.takeOutSSD()
			_, err := b.replaceStopped(toNew)
			b.must(err)
			putBack()
			d, result := b.moveTo(b.start(), toNew)
			if said := strings.Join(append(result.Warnings, d.status().Cache.Problems...), "\n"); !strings.Contains(said, words) || strings.Contains(said, "No data is at risk") {
				b.Errorf("want %q, got %s", words, said)
			}
			b.must(d.end(keepDirty))
		})
	}
}
