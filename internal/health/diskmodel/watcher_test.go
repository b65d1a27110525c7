package diskmodel

import (
	"math/rand/v2"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel/simdrive"
)

func TestWatcherKnowsWhyAReadWasLong(t *testing.T) {
	const ms, long = time.Millisecond, 700 * time.Millisecond
	var w *Watcher
	var now time.Time
	do := func(kind Kind, took time.Duration, err error) {
		ticket := w.Start(now, kind, 0, 4096)
		now = now.Add(took)
		w.End(now, ticket, err)
	}
	for name, c := range map[string]struct {
		before func()
		slow   uint64
	}{
		"a weak sector":       {func() {}, 1},
		"after a pause":       {func() { now = now.Add(time.Minute) }, 0},
		"after standby":       {func() { w.Rest() }, 0},
		"after a cached read": {func() { now = now.Add(time.Minute); do(Read, ms/10, nil) }, 0},
		"behind a write":      {func() { do(Write, ms, nil) }, 0},
		"beside a flush":      {func() { w.Start(now, Flush, 0, 0) }, 0},
		"beside a scan":       {func() { w.Start(now, Probe, 0, 0) }, 0},
		"after a flush":       {func() { do(Flush, ms, nil) }, 1},
		"long after a write": {func() {
			do(Write, ms, nil)
			for range 1100 {
				do(Read, 10*ms, nil)
			}
		}, 1},
		"queued behind a spin-up": {func() {
			w.Rest()
			first, second := w.Start(now, Read, 0, 4096), w.Start(now, Read, 0, 4096)
			w.End(now.Add(8*time.Second), first, nil)
			w.End(now.Add(9*time.Second), second, nil)
			now = now.Add(time.Minute)
		}, 0},
	} {
		w, now = NewWatcher(1<<40), time.Unix(0, 0)
		do(Read, 10*ms, nil)
		c.before()
		do(Read, long, nil)
		do(Read, long, syscall.EIO)
		if got := w.Counts(); got.Slow != c.slow || got.Failed != 1 {
			t.Errorf("%s: got %+v, want %d slow and 1 failed", name, got, c.slow)
		}
	}
}

func TestWatcherCountsOnlyTheWeakSectorInAQueue(t *testing.T) {
	for _, readers := range []int{1, 4, 32} {
		synctest.Test(t, func(t *testing.T) {
			const weakReads = 10
			drive, w := simdrive.New(simdrive.PaperDrives()[0], 1), NewWatcher(0)
			w.SetModel(simulated())
			var group sync.WaitGroup
			for reader := range readers {
				group.Go(func() {
					random, buffer := rand.New(rand.NewPCG(1, uint64(reader))), make([]byte, 4096)
					for i := range 50 * weakReads {
						offset := random.Int64N(drive.Size()/4096) * 4096
						if reader == 0 && i%50 == 25 {
							drive.PlantSlow(offset, 200)
						}
						ticket := w.Start(time.Now(), Read, offset, 4096)
						_, err := drive.ReadAt(buffer, offset)
						w.End(time.Now(), ticket, err)
					}
				})
			}
			group.Wait()
			if got := w.Counts(); got.Slow != weakReads || got.Judged < uint64(readers*490) {
				t.Errorf("%d readers: got %+v, want %d slow", readers, got, weakReads)
			}
		})
	}
}
