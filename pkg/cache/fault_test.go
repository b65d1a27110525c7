package cache_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

func failing(which func(fakedev.Request) bool) fakedev.Hook {
	return func(request fakedev.Request) error {
		if which(request) {
			return errBroken
		}
		return nil
	}
}

func everything(fakedev.Request) bool { return true }

func expect(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v; want %v", err, want)
	}
}

// failSSDFlushes makes each flush of the SSD fail, and lose what it should have saved.
func (r *rig) failSSDFlushes() {
	r.ssd.SetHook(failing(func(request fakedev.Request) bool {
		if request.Op == fakedev.Flush {
			r.ssd.DropUnflushed()
		}
		return request.Op == fakedev.Flush
	}))
}

// spoil makes the SSD fail to read a cached block until it is written again.
func (r *rig) spoil(t *testing.T, offset int64) {
	t.Helper()
	at := r.placeOf(t, offset)
	var mended atomic.Bool
	r.ssd.SetHook(failing(func(request fakedev.Request) bool {
		if request.Op == fakedev.Write && request.Overlaps(at, block) {
			mended.Store(true)
		}
		return request.Overlaps(at, block) && !mended.Load()
	}))
}

func TestAnUnreadableCleanBlockComesFromTheDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, 64*KiB))
		r.spoil(t, block)
		for range 10 {
			must(t, r.read(0, 64*KiB))
		}
		if stats := r.c.Stats(); stats.Degraded || stats.Errors == 0 {
			t.Errorf("after one bad block: %+v", stats)
		}
	})
}

func TestAnUnreadableDirtyBlockFailsAlone(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, 3*block, cache.FUA))
		r.spoil(t, block)
		must(t, r.read(0, block))
		expect(t, r.read(block, block), cache.ErrUnreadable)
		must(t, r.read(2*block, block))

		report, err := cache.Check(context.Background(), r.ssd, cache.Options{}, nil)
		must(t, err)
		if want := (cache.Unreadable{Volume: "data", Range: cache.Range{Offset: block, Length: block}}); len(report.Unreadable) != 1 || report.Unreadable[0] != want {
			t.Errorf("check found %v", report.Unreadable)
		}
		expect(t, r.v.PrepareStandby(context.Background()), cache.ErrUnreadable)
		expect(t, r.drain(), cache.ErrUnreadable)
		if dirty := r.v.Usage().DirtyBytes; dirty != block {
			t.Errorf("%d bytes are still dirty; want the one block", dirty)
		}
		must(t, r.write(block, block, 0))
		must(t, r.drain())
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestAFailingSSDIsDrainedAndPassedBy(t *testing.T) {
	seed := firstSeed(t)
	for name, fails := range map[string]func(fakedev.Request) bool{
		"data writes":    func(q fakedev.Request) bool { return q.Op == fakedev.Write && roomy.isData(q.Offset) },
		"journal writes": func(q fakedev.Request) bool { return q.Op == fakedev.Write && !roomy.isData(q.Offset) },
		"all writes":     func(q fakedev.Request) bool { return q.Op != fakedev.Read },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, roomy, func(t *testing.T, r *rig) {
				rng := random(seed)
				for range 100 {
					must(t, r.request(rng))
				}
				must(t, r.write(8*MiB-2*block, block, 0))
				must(t, r.flush())
				synctest.Wait()
				r.ssd.SetHook(failing(fails))
				if name == "journal writes" {
					// A write into a set that has its slot starts no eviction, so its own commit is the one that fails.
					must(t, r.write(8*MiB-block, block, cache.FUA))
				}
				for range 300 {
					synctest.Wait() // a write that overlaps the failing commit counts as lost
					must(t, r.request(rng))
				}
				must(t, r.flush())
				time.Sleep(time.Minute)
				if stats := r.v.Stats(); !r.c.Stats().Degraded || stats.Mode != cache.PassThrough || stats.DirtyBytes > 0 {
					t.Errorf("the volume has %+v", stats)
				}
				must(t, r.checkBareDisk(since(r.history.tick())))

				// The SSD comes back, with a journal that lists old dirty data.
				r.crash(r.afterPowerCut(rng))
				must(t, r.start())
				must(t, r.readAll())
			})
		})
	}
}

func TestAFailedFlushOfTheSSDIsNeverReportedAsDone(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, block, cache.FUA))
		durable := r.history.sinceFlush()
		must(t, r.write(4*MiB, block, 0))
		r.failSSDFlushes()
		expect(t, r.flush(), cache.ErrFlushFailed)
		r.ssd.SetHook(nil)
		time.Sleep(time.Minute)
		expect(t, r.flush(), cache.ErrFlushFailed)
		expect(t, r.read(4*MiB, block), cache.ErrUnreadable) // the slot has other bytes now
		must(t, r.checkBareDisk(durable))

		r.crash(r.afterKill())
		must(t, r.start())
		expect(t, r.flush(), cache.ErrFlushFailed)
		p, err := r.fetch(0, r.disk.Size())
		must(t, errors.Join(err, r.history.check(p, 0, durable)))
		r.v.BeginUse()
		must(t, r.flush())
	})
}

func TestAFailedFlushOfTheDiskIsNeverReportedAsDone(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.setMode(cache.WriteThrough)
		must(t, r.write(4*MiB, block, 0))
		r.disk.SetHook(failing(func(request fakedev.Request) bool { return request.Op == fakedev.Flush }))
		time.Sleep(time.Minute) // the engine flushes of its own accord, and nobody hears the error
		r.disk.SetHook(nil)
		expect(t, r.flush(), cache.ErrFlushFailed)
	})
}

func TestAFailedWriteBackStaysDirtyAndIsRetried(t *testing.T) {
	for _, op := range []fakedev.Op{fakedev.Write, fakedev.Flush} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			_ = r.v.Configure(cache.Settings{MaxDirtyAge: time.Minute})
			var attempts atomic.Int64
			r.disk.SetHook(failing(func(request fakedev.Request) bool {
				if request.Op == op {
					attempts.Add(1)
					r.disk.DropUnflushed()
				}
				return request.Op == op
			}))
			must(t, r.write(4*MiB, 8*block, 0))
			time.Sleep(time.Hour)
			must(t, r.flush())
			if dirty, tried := r.v.Usage().DirtyBytes, attempts.Load(); dirty != 8*block || tried < 5 || tried > 400 {
				t.Errorf("failing each %v: %d bytes are dirty after %d attempts", op, dirty, tried)
			}
			r.disk.SetHook(nil)
			time.Sleep(10 * time.Minute)
			must(t, r.checkBareDisk(since(r.history.tick())))
		})
	}
}

func TestAVanishedDiskLeavesHitsServedAndDirtyDataKept(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, block))
		must(t, r.write(4*MiB, block, 0))
		r.disk.SetHook(failing(everything))
		expect(t, r.read(7*MiB, block), errBroken)
		r.v.Disconnect()
		expect(t, r.read(7*MiB, block), cache.ErrOffline)
		must(t, r.read(0, block))
		must(t, r.write(5*MiB, block, cache.FUA))
		expect(t, r.drain(), cache.ErrOffline)
		r.disk.SetHook(nil)
		must(t, r.connect(r.disk))
		must(t, r.drain())
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestAFullStateDirectoryCostsOnlyWarmth(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, cramped(random(seed)), func(t *testing.T, r *rig) {
		rng := random(seed)
		for round := range 12 {
			if r.store.SetHook(nil); round%3 != 0 {
				r.store.SetHook(failing(everything))
			}
			must(t, r.load(rng, 20, func() cache.Mode { return cache.WriteBack }))
			if time.Sleep(2 * time.Minute); round%2 == 1 {
				r.crash(r.afterPowerCut(rng))
				must(t, r.start())
			}
			must(t, r.readAll())
		}
	})
}

func TestAnOldCheckpointIsNotTrusted(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.readAll())
		must(t, r.c.Close())
		backup := r.store.Clone()
		must(t, r.start())
		must(t, r.write(0, 8*MiB, 0))
		must(t, errors.Join(r.drain(), r.c.Close()))
		r.store = backup
		must(t, r.start())
		must(t, r.read(7*MiB, MiB))
		must(t, r.readAll())
	})
}

func TestAFillNeverLandsOnANewerWrite(t *testing.T) {
	for _, mode := range modes {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.setMode(mode)
			r.v.Disconnect()
			must(t, r.connect(slowToAnswer{r.disk}))
			miss := make(chan error)
			go func() { miss <- r.read(4*MiB, block) }()
			synctest.Wait()
			must(t, r.write(4*MiB, block, 0))
			must(t, r.drain())
			must(t, <-miss)
			must(t, r.read(4*MiB, block))
		})
	}
}

func TestAbandoningAVolumeEndsItsWarming(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.v.Disconnect()
		must(t, r.connect(slowToAnswer{r.disk}))
		warmed := make(chan error)
		go func() { warmed <- r.v.Warm(t.Context(), []cache.Range{{Offset: 4 * MiB, Length: MiB}}, 0, nil) }()
		synctest.Wait()
		must(t, r.v.Abandon())
		expect(t, <-warmed, cache.ErrOffline)
	})
}

func TestAbandoningWithoutAJournalFailsEachTime(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(0, block))
		synctest.Wait()
		r.ssd.SetHook(failing(everything))
		for range 2 {
			if r.v.Abandon() == nil {
				t.Error("the volume was removed with no record of it")
			}
		}
	})
}

// slowToAnswer reads at once, and returns the bytes a minute later.
type slowToAnswer struct{ *fakedev.Device }

func (d slowToAnswer) ReadAt(p []byte, offset int64) (int, error) {
	if offset >= 2*MiB && offset < 6*MiB {
		defer time.Sleep(time.Minute)
	}
	return d.Device.ReadAt(p, offset)
}

func TestFlushedDataIsOnTheBareDiskInWriteThrough(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, cramped(random(seed)), func(t *testing.T, r *rig) {
		rng := random(seed)
		r.setMode(cache.WriteThrough)
		for range 200 {
			must(t, r.request(rng))
			must(t, r.checkBareDisk(r.history.sinceFlush()))
		}
	})
}

func TestAFlushCoversWritesThatAFullCacheSentToTheDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		// Two volumes without their disks leave no slot that this one could have.
		for _, name := range []string{"one", "two"} {
			other, err := r.c.Attach(cache.Label{Name: name}, fakedev.New(8*MiB, sector), nil)
			must(t, err)
			expect(t, other.Write(make([]byte, 8*MiB), 0, 0), cache.ErrOffline)
		}
		must(t, r.write(4*MiB, block, 0))
		if stats := r.v.Stats(); stats.Counts.DiskWrites != 1 {
			t.Fatalf("the write was held: %+v", stats)
		}
		must(t, r.flush())
		must(t, r.checkBareDisk(r.history.sinceFlush()))
	})
}
