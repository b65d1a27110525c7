package cache_test

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// expectTrimmed also checks that the cache agrees with the disk, and the disk with the model.
func (r *rig) expectTrimmed(t *testing.T, offset, length int64) {
	t.Helper()
	synctest.Wait()
	must(t, same(make([]byte, length), r.disk.Peek(offset, length), "nothing, and is not trimmed"))
	must(t, r.drain())
	served, err := r.fetch(0, r.disk.Size())
	must(t, err)
	must(t, same(served, r.disk.Peek(0, r.disk.Size()), "the cache"))
	must(t, r.checkBareDisk(since(r.history.tick())))
}

func TestTrimsWaitForASleepingDisk(t *testing.T) {
	for name, occasion := range map[string]func(*rig) error{
		"a drain":   (*rig).drain,
		"a standby": func(r *rig) error { return r.v.PrepareStandby(context.Background()) },
		"a restart": func(r *rig) error { return errors.Join(r.c.Close(), r.start(), r.drain()) },
		"a read": func(r *rig) error {
			defer time.Sleep(10 * time.Minute)
			return r.read(6*MiB, block)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, roomy, func(t *testing.T, r *rig) {
				must(t, r.read(4*MiB, 128*KiB))
				power := r.sleep(t)
				must(t, r.write(4*MiB+256*KiB, 64*KiB, 0))
				must(t, r.discard(3*MiB+sector, 2*MiB))
				must(t, r.write(3*MiB+64*KiB, block, 0))
				must(t, r.write(3*MiB+128*KiB+sector, sector, cache.FUA))
				time.Sleep(time.Hour)
				if expectNoRequests(t, "disk", r.disk); len(power.wokenBy()) > 0 {
					t.Fatalf("woken by %v", power.wokenBy())
				}
				must(t, occasion(r))
				r.expectTrimmed(t, 3*MiB+256*KiB, 2*MiB-256*KiB)
			})
		})
	}
}

func TestATrimOfAWholeDiskSparesOnlyWhatIsWatched(t *testing.T) {
	defer cache.WatchOnly(8 * KiB)()
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.discard(0, 8*MiB))
		r.expectTrimmed(t, 8*KiB, 8*MiB-8*KiB)
		must(t, same(pattern(0, 8*KiB, original), r.disk.Peek(0, 8*KiB), "a trim"))
	})
}

func TestATrimFollowsTheWritesBeforeIt(t *testing.T) {
	for _, mode := range []cache.Mode{cache.WriteBack, cache.WriteThrough} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.setMode(mode)
			must(t, r.write(6*MiB, block, 0))
			r.disk.SetHook(func(q fakedev.Request) error {
				if q.Op == fakedev.Discard && bytes.Equal(r.disk.AfterPowerCut(nil).Peek(6*MiB, block), pattern(6*MiB, block, original)) {
					t.Errorf("in %v the trim came first", mode)
				}
				return nil
			})
			must(t, r.discard(4*MiB, MiB))
			time.Sleep(10 * time.Minute)
			r.expectTrimmed(t, 4*MiB, MiB)
		})
	}
}

func TestAWriteCancelsATrimThatIsBeingApplied(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.setMode(cache.ReadOnly)
		must(t, r.write(6*MiB, block, 0))
		proceed := make(chan struct{})
		r.disk.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Flush {
				<-proceed
			}
			return nil
		})
		must(t, r.discard(4*MiB, MiB))
		synctest.Wait()
		must(t, r.write(4*MiB, block, 0))
		close(proceed)
		r.expectTrimmed(t, 4*MiB+block, MiB-block)
	})
}

// The volume stays offline, as connecting it would replace its record in any case.
func TestAStoredTrimDoesNotOutliveALaterWrite(t *testing.T) {
	for _, killed := range []bool{false, true} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.sleep(t)
			must(t, errors.Join(r.write(6*MiB, block, 0), r.discard(4*MiB, MiB), r.c.Close()))
			var err error
			r.c, err = cache.Open(r.ssd, r.options())
			must(t, err)
			r.v = r.c.Volumes()[0]
			if must(t, r.write(4*MiB, block, 0)); killed {
				r.crash(r.afterKill())
			} else {
				must(t, r.flush())
				r.crash(r.afterPowerCut(nil))
			}
			must(t, errors.Join(r.start(), r.drain()))
			must(t, r.checkBareDisk(since(r.history.tick())))
		})
	}
}

func TestTrimsAreDroppedWhenTheDiskWasChanged(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.sleep(t)
		must(t, r.discard(4*MiB, MiB))
		must(t, r.c.Close())
		theirs := pattern(0, 8*MiB, 99)
		r.disk.Poke(theirs, 0)
		must(t, r.start())
		must(t, r.drain())
		must(t, same(theirs, r.disk.Peek(0, 8*MiB), "a start"))
	})
}

func TestADiskThatTakesNoTrimsIsAskedOnceAndStaysCached(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		must(t, r.read(4*MiB, block))
		synctest.Wait()
		r.disk.SetHook(func(q fakedev.Request) error {
			if q.Op == fakedev.Discard {
				return errors.ErrUnsupported
			}
			return nil
		})
		r.disk.Requests()
		for range 2 {
			must(t, r.discard(4*MiB, block))
			synctest.Wait()
			must(t, r.read(4*MiB, block))
		}
		if got := r.disk.Requests(); !slices.Equal(got, []fakedev.Request{{Op: fakedev.Discard, Offset: 4 * MiB, Length: block}}) {
			t.Errorf("the disk was sent %v", got)
		}
	})
}

// thinDisk is a disk whose discards leave zeros.
type thinDisk struct{ *fakedev.Device }

func (thinDisk) DiscardZeroes() bool { return true }

func TestDirtyDataUnderATrimSparesAThinDisk(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.v.Disconnect()
		must(t, r.connect(thinDisk{r.disk}))
		must(t, r.write(3*MiB, 256*KiB, 0))
		must(t, r.discard(3*MiB+sector, 256*KiB))
		must(t, r.write(3*MiB+64*KiB, block, 0))
		got, err := r.fetch(3*MiB+block, block)
		must(t, errors.Join(err, same(make([]byte, block), got, "its data, and not zeros")))
		r.disk.Requests()
		must(t, r.drain())
		var written int64
		for _, request := range r.disk.Requests() {
			if request.Op == fakedev.Write {
				written += request.Length
			}
		}
		if written != 2*block {
			t.Errorf("%d bytes were written, and only two blocks are in use", written)
		}
		r.expectTrimmed(t, 3*MiB+128*KiB, 128*KiB)
	})
}

func TestATrimOfAThinDiskSparesItsNeighboursAndSurvivesACut(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		r.v.Disconnect()
		must(t, r.connect(thinDisk{r.disk}))
		for _, start := range []int64{64 * KiB, 3 * MiB} { // watched, and not
			must(t, errors.Join(r.write(start, 128*KiB, cache.FUA), r.discard(start+block+sector, 96*KiB)))
		}
		must(t, r.readAll())
		flushed := r.history.sinceFlush()
		for _, left := range r.cutDuring(t, firstSeed(t), r.drain) {
			must(t, (&sweep{thin: true}).examine(wreck{machine: left, window: flushed}, r.history, false))
		}
		r.expectTrimmed(t, 64*KiB+2*block, 92*KiB)
	})
}

func TestAHeldWriteDoesNotWaitForADiscard(t *testing.T) {
	for _, cached := range []bool{false, true} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			if cached {
				must(t, r.read(4*MiB-MiB/4, MiB/2)) // from afar, so that no block is taken for a superblock
			}
			r.disk.SetHook(func(q fakedev.Request) error {
				if q.Op == fakedev.Discard {
					time.Sleep(time.Minute)
				}
				return nil
			})
			must(t, r.discard(4*MiB, MiB))
			synctest.Wait()
			began := time.Now()
			must(t, r.write(4*MiB, block, cache.FUA))
			if took := time.Since(began); took > 0 {
				t.Errorf("the write took %v", took)
			}
			time.Sleep(10 * time.Minute)
			r.expectTrimmed(t, 4*MiB+block, MiB-block)
		})
	}
}

// A drained disk may be used bare, and only its stamp shows a write that touches no watched block.
func TestStoredTrimsSpareWhatWasWrittenToTheBareDisk(t *testing.T) {
	for _, vouches := range []bool{false, true} {
		inBubble(t, roomy, func(t *testing.T, r *rig) {
			r.v.Disconnect()
			power := new(lever)
			r.power = power
			must(t, errors.Join(r.connect(stampedDisk{r.disk, "as it was"}), r.v.PrepareStandby(context.Background())))
			power.asleep.Store(true)
			must(t, errors.Join(r.discard(4*MiB, MiB), r.drain(), r.c.Close()))
			r.handover, r.power = make([]byte, cache.HandoverSize), nil
			r.reopen(t, r.options())
			if vouches {
				must(t, errors.Join(r.connect(stampedDisk{r.disk, "as it was"}), r.drain()))
				r.expectTrimmed(t, 4*MiB, MiB)
				return
			}
			theirs := pattern(4*MiB, MiB, 99)
			r.disk.Poke(theirs, 4*MiB)
			must(t, errors.Join(r.connect(r.disk), r.drain()))
			must(t, same(theirs, r.disk.Peek(4*MiB, MiB), "a start"))
		})
	}
}
