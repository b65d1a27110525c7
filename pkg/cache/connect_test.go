package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// repair changes one sector of the bare disk, as fsck does a superblock.
func (r *rig) repair(offset int64) {
	v := r.history.nextVersion()
	_ = r.history.record(offset, sector, event{version: v}, func() error { r.disk.Poke(pattern(offset, sector, v), offset); return nil })
}

// reopen starts the cache without its disk.
func (r *rig) reopen(t *testing.T, options cache.Options) {
	t.Helper()
	var err error
	r.c, err = cache.Open(r.ssd, options)
	must(t, err)
	r.v = r.c.Volumes()[0]
}

func TestAWrongDiskIsRefused(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.v.Disconnect()
		other := cache.Evidence{Name: identity.OtherName}
		expectRefusal(t, connect(r.v, cache.Disk{Device: r.disk, Known: other}), identity.NewName)
		expectRefusal(t, connect(r.v, cache.Disk{Device: fakedev.New(roomy.diskSize, sector), Known: other}), identity.Stranger)
		expectRefusal(t, connect(r.v, cache.Disk{Device: r.disk.Grown(2 * roomy.diskSize), Known: other}), identity.NewName)
		expectRefusal(t, r.connect(fakedev.New(roomy.diskSize-block, sector)), identity.CutShort)
		expectRefusal(t, r.connect(fakedev.New(roomy.diskSize, block)), identity.WrongSector)
	})
}

func TestADiskChangedBehindOurBackIsNoticed(t *testing.T) {
	t.Run("nothing dirty", func(t *testing.T) {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			must(t, r.write(0, block, 0))
			must(t, r.drain())
			r.crash(r.afterPowerCut(nil))
			r.repair(1024)
			must(t, r.start())
			must(t, r.readAll())
		})
	})
	t.Run("nothing dirty, but in use", func(t *testing.T) {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			must(t, r.read(0, block))
			r.v.Disconnect()
			r.repair(1024)
			disk := cache.Disk{Device: r.disk, Known: cache.Evidence{InUse: true}}
			expectRefusal(t, r.offer(disk), identity.Written)
			disk.Answer.Keep = identity.KeepDisk
			expectRefusal(t, r.offer(disk), identity.Written)
			disk.Answer.Keep = identity.KeepCache
			must(t, r.offer(disk))
		})
	})
	for keep, want := range map[identity.Keep]int64{identity.KeepCache: block, identity.KeepDisk: 0} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			must(t, r.read(0, block))
			must(t, r.write(4*MiB, block, cache.FUA))
			r.crash(r.afterPowerCut(nil))
			r.repair(1024)
			expectRefusal(t, r.start(), identity.Written)
			r.reopen(t, r.options())
			expectRefusal(t, r.connect(r.disk), identity.Written)
			must(t, r.offer(cache.Disk{Device: r.disk, Answer: cache.Answer{Keep: keep}}))
			must(t, r.read(0, block))
			if dirty := r.v.Usage().DirtyBytes; dirty != want {
				t.Errorf("choice %d leaves %d bytes dirty; want %d", keep, dirty, want)
			}
		})
	}
}

// cutDuring returns what a power cut would leave before each of the disk's writes and flushes in some work.
func (r *rig) cutDuring(t *testing.T, seed uint64, work func() error) (left []machine) {
	t.Helper()
	s := new(sweep)
	rng := random(seed)
	stop := s.watch(r.machine, func(where string) {
		if len(left) < 200 {
			left = append(left, r.afterPowerCut(rng))
		}
	})
	must(t, work())
	stop()
	r.c.Halt()
	return left
}

// expectOnlyRepairsRefused starts each wreck that has dirty data twice: as it is, and after a repair.
func (r *rig) expectOnlyRepairsRefused(t *testing.T, wrecks []machine, repairAt int64) {
	t.Helper()
	tried := 0
	for _, left := range wrecks {
		r.machine = left.afterPowerCut(nil)
		must(t, r.start())
		dirty := r.v.Usage().DirtyBytes > 0
		if r.c.Halt(); dirty {
			r.machine = left
			r.repair(repairAt)
			expectRefusal(t, r.start(), identity.Written)
			tried++
		}
	}
	if tried < 3 {
		t.Errorf("only %d of %d cuts left dirty data", tried, len(wrecks))
	}
}

func TestARepairIsNoticedAfterACutInTheWriteBackOfItsBlock(t *testing.T) {
	seed := firstSeed(t)
	for _, length := range []int64{block, 300 * KiB} { // the second takes several steps
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			must(t, r.write(0, length, cache.FUA))
			r.expectOnlyRepairsRefused(t, r.cutDuring(t, seed, r.drain), 1024)
		})
	}
}

func TestARepairIsNoticedAfterTheSSDFailed(t *testing.T) {
	seed := firstSeed(t)
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, 2*block, cache.FUA))
		synctest.Wait()
		r.ssd.SetHook(failing(func(q fakedev.Request) bool { return q.Op != fakedev.Read }))
		var wrecks []machine
		cut := func(fakedev.Request) error {
			wrecks = append(wrecks, r.afterPowerCut(random(seed+uint64(len(wrecks)))))
			return nil
		}
		r.disk.SetHook(cut)
		_ = r.v.Relabel(r.v.Info().Label) // a commit, which fails
		time.Sleep(time.Second)
		r.c.Halt()
		r.expectOnlyRepairsRefused(t, wrecks, 1024)
	})
}

func TestASuperblockDeepInTheDiskIsLearned(t *testing.T) {
	const superblock = 4 * MiB
	for _, mode := range modes {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.setMode(mode)
			must(t, r.read(superblock+1024, 1024))
			must(t, r.write(superblock, block, 0))
			r.setMode(cache.WriteBack)
			// The mount outlasts several daemons, and what it does meanwhile must not take the superblock's place.
			for offset := int64(5 * MiB); offset < 5*MiB+80*block; offset += block {
				if offset%(20*block) == 0 {
					synctest.Wait()
					r.crash(r.afterKill())
					must(t, r.start())
				}
				must(t, errors.Join(r.read(offset, block), r.write(offset, block, cache.FUA)))
			}
			synctest.Wait()
			r.crash(r.afterPowerCut(nil))
			r.repair(superblock + 1024)
			expectRefusal(t, r.start(), identity.Written)
		})
	}
}

func TestLearningWakesNoDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.warm(t, 4*MiB, block)
		power := r.sleep(t)
		must(t, errors.Join(r.read(4*MiB, block), r.write(4*MiB, block, 0)))
		synctest.Wait()
		if woken := power.wokenBy(); len(woken) > 0 {
			t.Errorf("woken by %v", woken)
		}
		r.power = nil
		r.crash(r.afterKill())
		r.repair(4 * MiB)
		expectRefusal(t, r.start(), identity.Written)
	})
}

func TestNewPartitionsAreWatched(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.v.SetLandmarks([]int64{3 * MiB}))
		synctest.Wait()
		must(t, r.write(5*MiB, block, cache.FUA))
		r.crash(r.afterPowerCut(nil))
		r.repair(3*MiB + 1024)
		expectRefusal(t, r.start(), identity.Written)
	})
}

func TestAChangeWhileServedIsNotWrittenOver(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(0, block, cache.FUA))
		r.repair(1024)
		repaired := r.disk.Peek(0, block)
		if r.drain() == nil || r.v.Stats().Online || !bytes.Equal(r.disk.Peek(0, block), repaired) {
			t.Error("the volume went on with the disk")
		}
		expectRefusal(t, r.connect(r.disk), identity.Written)
	})
}

// countingDisk has a change stamp, as a real one does within a boot.
type countingDisk struct {
	*fakedev.Device
	writes *atomic.Int64
}

func (d countingDisk) WriteAt(p []byte, offset int64) (int, error) {
	d.writes.Add(1)
	return d.Device.WriteAt(p, offset)
}

func (d countingDisk) ChangeStamp() (scope, value string) {
	return "this boot", fmt.Sprint(d.writes.Load())
}

func TestTheStampOutlivesAKillAfterAnyFlush(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		writes := new(atomic.Int64)
		r.v.Disconnect()
		must(t, r.connect(countingDisk{r.disk, writes}))
		must(t, r.write(2*MiB, 5*MiB, cache.FUA)) // more than fits
		synctest.Wait()
		for range 2 { // the second daemon never had the disk
			r.crash(r.afterKill())
			r.reopen(t, r.options())
		}
		writes.Add(1)
		expectRefusal(t, r.connect(countingDisk{r.disk, writes}), identity.Written)
		writes.Add(-1)
		must(t, r.connect(countingDisk{r.disk, writes}))
	})
}

// vanishing goes on working after it has gone, as a deleted file does.
type vanishing struct {
	*fakedev.Device
	gone *atomic.Bool
}

func (d vanishing) Present() error {
	if d.gone.Load() {
		return fs.ErrNotExist
	}
	return nil
}

func TestADiskThatHasGoneTakesNoDirtyData(t *testing.T) {
	for _, mode := range []cache.Mode{cache.WriteBack, cache.WriteThrough} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			disk := vanishing{r.disk, new(atomic.Bool)}
			r.v.Disconnect()
			must(t, r.connect(disk))
			r.setMode(mode)
			must(t, r.write(4*MiB, block, 0))
			disk.gone.Store(true)
			err := r.flush()
			if stats := r.v.Stats(); stats.Online || (err == nil) != (stats.DirtyBytes == block) || (err == nil) != (mode == cache.WriteBack) {
				t.Errorf("in %v the flush gave %v, and left %+v", mode, err, stats)
			}
		})
	}
}

func TestACacheThatHasGoneIsDrainedBeforeTheNextFlushReturns(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.c.Halt()
		ssd := vanishing{r.ssd, new(atomic.Bool)}
		var err error
		r.c, err = cache.Open(ssd, r.options())
		must(t, err)
		r.v = r.c.Volumes()[0]
		must(t, errors.Join(r.connect(r.disk), r.write(4*MiB, block, cache.FUA)))
		ssd.gone.Store(true)
		must(t, r.flush())
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

type cacheFile struct{ *fakedev.Device }

func (cacheFile) IsFile() bool { return true }

func TestNoCommitCoversUpThatACacheFileWasOverwritten(t *testing.T) {
	for name, commit := range map[string]func(*rig){
		"a quick flush": func(r *rig) { r.v.PrepareFlush() },
		"a new label":   func(r *rig) { _ = r.v.Relabel(cache.Label{Name: "other"}) },
		"a write-back":  func(r *rig) { _ = r.drain() },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, roomy, func(t *testing.T, r *rig) {
				r.c.Halt()
				var err error
				r.c, err = cache.Open(cacheFile{r.ssd}, r.options())
				must(t, err)
				r.v = r.c.Volumes()[0]
				must(t, errors.Join(r.connect(r.disk), r.write(4*MiB, block, cache.FUA), r.write(5*MiB, block, 0)))
				synctest.Wait()
				r.ssd.Poke(pattern(0, r.ssd.Size(), 99), 0)
				commit(r)
				if r.drain() == nil {
					t.Error("the drain succeeded")
				}
				must(t, same(pattern(4*MiB, 2*MiB, original), r.disk.Peek(4*MiB, 2*MiB), "a drain of foreign bytes"))
			})
		})
	}
}

func TestLostWritesFailTheFlushesOfAUserWhoWaited(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(4*MiB, block, 0))
		r.crash(r.afterKill())
		for range 2 { // the loss outlasts an orderly stop, and the next log
			clear(r.handover)
			must(t, r.start())
			expect(t, r.flush(), cache.ErrFlushFailed)
			must(t, r.c.Close())
		}
		must(t, r.start())
		r.v.BeginUse()
		must(t, errors.Join(r.flush(), r.c.Close()))
		clear(r.handover)
		must(t, errors.Join(r.start(), r.flush()))
	})
}

func TestAShortCacheDeviceKeepsWhatIsWhole(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(4*MiB, 3*block, cache.FUA))
		hit := new(cache.Hit)
		at, _ := r.v.BeginRead(hit, 4*MiB, block, 0)
		hit.Finish(nil)
		must(t, r.c.Close())
		short := fakedev.New(at+block+sector, sector)
		short.Poke(r.ssd.Peek(0, short.Size()), 0)
		r.ssd = short
		expect(t, r.start(), cache.ErrDamaged)
		r.reopen(t, cache.Options{Salvage: true})
		must(t, errors.Join(r.connect(r.disk), r.drain(), r.history.check(r.disk.Peek(4*MiB, block), 4*MiB, since(r.history.tick()))))
		expect(t, r.flush(), cache.ErrFlushFailed)
		must(t, errors.Join(r.checkBareDisk(window{may: never}), r.c.Close(), r.start()))
	})
}

func TestACheckpointOfAnotherPastIsNotTrusted(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, errors.Join(r.read(0, block), r.c.Close()))
		yesterday := r.store.Clone()
		must(t, r.start())
		r.warm(t, 2*MiB, 2*MiB)
		time.Sleep(61 * time.Second)
		r.crash(r.afterPowerCut(nil))
		today := r.store
		r.store = yesterday
		must(t, errors.Join(r.start(), r.write(4*MiB, 4*MiB, 0), r.drain(), r.c.Close()))
		r.store = today
		must(t, errors.Join(r.start(), r.read(2*MiB, 2*MiB)))
	})
}

func TestALaterCheckpointDoesNotMakeASoundCacheDamaged(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, errors.Join(r.write(4*MiB, block, 0), r.c.Close()))
		backup := r.afterPowerCut(nil)
		must(t, errors.Join(r.start(), r.v.Write(make([]byte, 5*MiB), 0, 0), r.c.Close()))
		backup.store = r.store
		r.machine = backup
		must(t, errors.Join(r.start(), r.readAll()))
	})
}

// The journal's second copy is the last that such a copy reaches.
func TestACopyOverACacheFileIsNoticedBeforeItEnds(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.c.Halt()
		var err error
		r.c, err = cache.Open(cacheFile{r.ssd}, r.options())
		must(t, err)
		r.v = r.c.Volumes()[0]
		must(t, r.connect(r.disk))
		backup := r.ssd.Peek(0, roomy.geometry().DataStart)
		must(t, r.write(4*MiB, block, cache.FUA))
		r.ssd.Poke(backup, 0)
		if r.write(5*MiB, block, cache.FUA) == nil {
			t.Error("a flush succeeded")
		}
	})
}
