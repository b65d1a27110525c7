package cache_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestAWriteWaitsForAFillThatLandsDuringWriteBack(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		const at = 4 * MiB
		must(t, r.write(at, sector, 0))
		must(t, r.flush())
		release := make(chan struct{})
		var held atomic.Bool
		r.ssd.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Write && roomy.isData(q.Offset) && !held.Swap(true) {
				<-release
			}
			return nil
		})
		go func() { _ = r.v.Read(make([]byte, block), at, 0) }()
		synctest.Wait()
		if !held.Load() {
			t.Fatal("setup: no fill")
		}
		must(t, r.drain())
		done := make(chan error, 1)
		go func() { done <- r.write(at, block, cache.FUA) }()
		synctest.Wait()
		close(release)
		must(t, <-done)
		synctest.Wait()
		if err := r.read(at, block); err != nil {
			t.Error(err)
		}
		must(t, r.drain())
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestAFailedFlushLeavesNoForeignSectorsInACompletedBlock(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		const at = 4 * MiB
		must(t, r.write(at, sector, 0))
		must(t, r.flush())
		var once atomic.Bool
		r.ssd.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Flush && !once.Swap(true) {
				r.ssd.DropUnflushed()
				return errBroken
			}
			return nil
		})
		must(t, r.read(at, block))
		time.Sleep(20 * time.Second)
		must(t, r.checkBareDisk(since(r.history.tick())))
	})
}

func TestSmallSequentialWritesLetTheDiskSleep(t *testing.T) {
	big := shape{slots: 64, setSize: MiB, diskSize: 16 * MiB, ssdSector: sector}
	inBubble(t, big, func(t *testing.T, r *rig) {
		power := r.sleep(t)
		for at := int64(0); at < 8*MiB; at += 2 * KiB {
			must(t, r.write(2*MiB+at, 2*KiB, 0))
			if w := power.wokenBy(); len(w) > 0 {
				t.Fatalf("woken by %v after %d KiB; %+v free %d limit %d", w, at/KiB, r.v.Usage(), r.c.Stats().FreeSlots, big.geometry().PartialLimit)
			}
		}
	})
}

type countPower struct{ needs []string }

func (p *countPower) Need(r string, _, _ int64) { p.needs = append(p.needs, r) }
func (p *countPower) Borrow() bool              { return true }
func (p *countPower) Release(bool)              {}

func TestADiscardIsNoNeedOfTheDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		p := new(countPower)
		r.v.Disconnect()
		r.power = p
		must(t, r.connect(r.disk))
		p.needs = nil
		must(t, r.v.Discard(4*MiB, MiB))
		must(t, r.v.Flush())
		if len(p.needs) > 0 {
			t.Errorf("needs %v", p.needs)
		}
		must(t, r.v.Discard(5*MiB, MiB))
		r.v.Disconnect()
		must(t, r.connect(r.disk))
		must(t, r.v.Flush())
	})
}

func TestASuccessorKnowsOfUnflushedWritesToTheDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.setMode(cache.ReadOnly)
		must(t, r.write(4*MiB, block, 0))
		r.crash(r.afterKill())
		var once atomic.Bool
		r.disk.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Flush && !once.Swap(true) {
				r.disk.DropUnflushed()
				return errBroken
			}
			return nil
		})
		var err error
		r.c, err = cache.Open(r.ssd, r.options())
		must(t, err)
		r.v = r.c.Volumes()[0]
		expect(t, r.connect(r.disk), errBroken)
		must(t, r.connect(r.disk))
		expect(t, r.flush(), cache.ErrFlushFailed)
	})
}

func TestARetiredJournalStaysVoidWithoutTheStateDirectory(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.write(4*MiB, block, cache.FUA))
		var once atomic.Bool
		r.ssd.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Write && roomy.isJournal(q.Offset) && !once.Swap(true) {
				return errBroken
			}
			return nil
		})
		must(t, r.write(5*MiB, block, cache.FUA))
		must(t, r.write(4*MiB, block, cache.FUA))
		must(t, r.c.Close())
		r.store, r.handover = new(fakedev.Store), nil
		must(t, r.start())
		must(t, r.read(4*MiB, block))
	})
}

func TestADeadSSDIsNotRereadBlockByBlock(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.v.Disconnect() // so that no write-back begins before the SSD dies
		must(t, r.write(2*MiB, 3*MiB, cache.FUA))
		synctest.Wait()
		var reads atomic.Int64
		r.ssd.SetHook(func(q fakedev.Request) error {
			if q.Op != fakedev.Read {
				return nil
			}
			reads.Add(1)
			return errBroken
		})
		must(t, r.connect(r.disk))
		expect(t, r.drain(), cache.ErrUnreadable)
		if logged := r.v.Stats().Counts.UnreadableDirty; reads.Load() > 2*400 || logged > 2*16 { // the worker makes a pass too
			t.Errorf("768 dirty blocks took %d reads and %d lines of log", reads.Load(), logged)
		}
	})
}

func TestSalvageForgetsCleanBlocks(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.warm(t, 4*MiB, 64*KiB)
		time.Sleep(6 * time.Second)
		r.setMode(cache.ReadOnly)
		r.ssd.Requests()
		must(t, r.write(4*MiB, block, cache.FUA))
		time.Sleep(50 * time.Second)
		lost := r.ssd.Requests()
		r.setMode(cache.WriteBack)
		must(t, r.write(6*MiB, block, cache.FUA))
		r.crash(r.afterPowerCut(nil))
		for _, q := range lost {
			if q.Op == fakedev.Write && roomy.isJournal(q.Offset) {
				r.ssd.Poke(make([]byte, q.Length), q.Offset)
			}
		}
		o := r.options()
		o.Salvage = true
		c, err := cache.Open(r.ssd, o)
		must(t, err)
		r.c, r.v = c, c.Volumes()[0]
		must(t, r.offer(cache.Disk{Device: r.disk, Answer: cache.Answer{Keep: identity.KeepCache}}))
		must(t, r.v.Drain(context.Background(), nil))
		must(t, r.c.Close())
		must(t, r.start())
		must(t, r.read(4*MiB, block))
	})
}

func TestALostLastCommitIsNoticedAfterAKill(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.ssd.Requests()
		must(t, r.write(4*MiB, block, cache.FUA))
		lost := r.ssd.Requests()
		r.crash(r.afterKill())
		for _, q := range lost {
			if q.Op == fakedev.Write && roomy.isJournal(q.Offset) {
				r.ssd.Poke(make([]byte, q.Length), q.Offset)
			}
		}
		expect(t, r.start(), cache.ErrDamaged)
	})
}

// holdFirst keeps the first of some requests waiting.
func holdFirst(d *fakedev.Device, which func(fakedev.Request) bool) (release func()) {
	released := make(chan struct{})
	var held atomic.Bool
	d.SetHook(func(q fakedev.Request) error {
		if which(q) && !held.Swap(true) {
			<-released
		}
		return nil
	})
	return func() { close(released) }
}
