package sim

import (
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// These are the complaints that people have made of other caches, tried on the real engine.

func onMachine(t *testing.T, config Config, test func(*testing.T, *machine)) {
	synctest.Test(t, func(t *testing.T) { test(t, newMachine(t, &config)) })
}

// scattered returns count ranges, too far apart for one to bring in another.
func scattered(base int64, count int, length int64) (ranges []cache.Range) {
	for i := range int64(count) {
		ranges = append(ranges, cache.Range{Offset: base + i*gib, Length: length})
	}
	return ranges
}

func readsOf(ranges []cache.Range, meta bool) (requests []trace.Request) {
	for i, r := range ranges {
		requests = append(requests, trace.Request{Time: time.Duration(i) * time.Second, Offset: r.Offset, Length: r.Length, Meta: meta})
	}
	return requests
}

func TestSavingAFileHourlySendsTheDiskNothingForADay(t *testing.T) {
	long(t)
	onMachine(t, defaults(256*mib), func(t *testing.T, m *machine) {
		m.fallAsleep()
		m.disk.Requests()
		for hour := range int64(24) {
			must(t, m.volume.Write(m.buffer[:512*kib], (1+hour)*gib, 0))
			must(t, m.volume.Flush())
			time.Sleep(time.Hour - time.Second)
		}
		if sent := m.disk.Requests(); len(sent) > 0 {
			t.Errorf("the disk got %v", sent)
		}
		time.Sleep(time.Hour)
		if status := m.power.Status(); status.SpinUps["dirty-age"] != 1 || m.volume.Usage().DirtyBytes != 0 {
			t.Errorf("past the maximum dirty age: spin-ups %v, and %d bytes dirty", status.SpinUps, m.volume.Usage().DirtyBytes)
		}
	})
}

func TestAnIdleVolumeWritesNothing(t *testing.T) {
	for _, idle := range []time.Duration{spindown.Auto, spindown.Never} {
		config := defaults(256 * mib)
		config.Idle = idle
		onMachine(t, config, func(t *testing.T, m *machine) {
			m.play(newWorkload(1).scatter(trace.Write, gib, gib, 20, time.Second).scatter(trace.Read, 5*gib, gib, 5, time.Second).requests)
			time.Sleep(30 * time.Minute)
			m.disk.Requests()
			before := m.cache.Stats().WrittenBytes
			time.Sleep(time.Hour)
			if sent, written := m.disk.Requests(), m.cache.Stats().WrittenBytes-before; len(sent) > 0 || written > 0 {
				t.Errorf("idle %v: the disk got %v, and the SSD %d bytes", idle, sent, written)
			}
		})
	}
}

func TestWarmFilesAndMetadataAreReadWithoutAWake(t *testing.T) {
	onMachine(t, defaults(256*mib), func(t *testing.T, m *machine) {
		files, directories := scattered(10*gib, 20, 3*mib), scattered(100*gib, 50, 16*kib)
		must(t, m.volume.Warm(t.Context(), files, 0, nil))
		must(t, m.volume.Warm(t.Context(), directories, cache.Meta, nil))
		m.fallAsleep()
		for _, reads := range [][]trace.Request{readsOf(files, false), readsOf(directories, true)} {
			if hits, wakes := m.play(reads); hits != int64(len(reads)) || len(wakes) > 0 || m.bursts() > 0 {
				t.Errorf("%d of %d reads hit, with wakes %v", hits, len(reads), wakes)
			}
		}
		if _, wakes := m.play(readsOf(scattered(900*gib, 1, 4096), false)); !slices.Equal(wakes, []string{"read-miss"}) {
			t.Errorf("a miss was logged as %v", wakes)
		}
	})
}

func TestFilmsDoNotEvictMetadataOrHotFiles(t *testing.T) {
	long(t)
	config := defaults(256 * mib)
	config.FillBudget = -1 // or the budget alone would protect them
	onMachine(t, config, func(t *testing.T, m *machine) {
		hot := readsOf(scattered(10*gib, 25, 64*kib), false)
		metadata := readsOf(scattered(100*gib, 25, 4*kib), true)
		check := func(when string) {
			m.play(newWorkload(1).stream(trace.Read, 500*gib, 512*mib, 4e6).requests)
			for _, reads := range [][]trace.Request{hot, metadata} {
				if hits, _ := m.play(reads); hits != int64(len(reads)) {
					t.Errorf("%s, %d of %d reads hit", when, hits, len(reads))
				}
			}
		}
		m.play(hot)
		m.play(metadata)
		check("after a film")
		m.stop()
		m.start()
		check("after a restart and another film")
	})
}

func TestRandomReadsKeepToTheWearBudget(t *testing.T) {
	long(t)
	onMachine(t, defaults(32*mib), func(t *testing.T, m *machine) {
		size := m.config.CacheSize
		w := newWorkload(1)
		for range 5000 {
			w.add(trace.Read, gib+w.random.Int64N(10*size/(64*kib))*64*kib, 64*kib, 2*time.Second)
		}
		m.play(w.requests)
		// Filling the empty cache once is free, and the day's budget is another cache size. The journal takes a little more.
		if filled, written := m.volume.Stats().Counts.FilledBytes, m.cache.Stats().WrittenBytes; filled < size || filled > 2*size || written > 5*size/2 {
			t.Errorf("a cache of %d MiB was filled with %d and written with %d", size/mib, filled/mib, written/mib)
		}
	})
}

func TestAFilmTouchesTheDiskInAtMostThreeBursts(t *testing.T) {
	long(t)
	for idle, rate := range map[time.Duration]float64{spindown.Auto: 5e6, 10 * time.Second: 0.5e6, spindown.Never: 2e6} {
		config := defaults(gib)
		config.Idle = idle
		onMachine(t, config, func(t *testing.T, m *machine) {
			time.Sleep(time.Hour)
			m.play(newWorkload(1).stream(trace.Read, gib, 100*mib, rate).stream(trace.Read, gib+108*mib, 91*mib, rate).requests)
			if bursts := m.bursts(); bursts == 0 || bursts > 3 {
				t.Errorf("idle %v, %v bytes a second: %d bursts", idle, rate, bursts)
			}
		})
	}
}

func TestAColdRegionWarmsUpInSeconds(t *testing.T) {
	onMachine(t, defaults(gib), func(t *testing.T, m *machine) {
		m.config.Drive.Rate, m.perRequest = 1e12, time.Second/150
		var readers sync.WaitGroup
		end := time.Now().Add(3 * time.Second)
		for seed := range uint64(16) {
			readers.Go(func() {
				const blocks = 128 * mib / blockSize
				popular, buffer := rand.NewZipf(rand.New(rand.NewPCG(seed, 0)), 1.1, 1, blocks-1), make([]byte, blockSize)
				for ; time.Now().Before(end); time.Sleep(5 * time.Millisecond) {
					if err := m.volume.Read(buffer, gib+int64(popular.Uint64()*7919%blocks)*blockSize, 0); err != nil {
						t.Error(err)
					}
				}
			})
		}
		time.Sleep(2 * time.Second)
		early := m.volume.Stats()
		readers.Wait()
		if late := m.volume.Stats(); late.Counts.ReadMisses != early.Counts.ReadMisses || late.Counts.ReadHits == early.Counts.ReadHits {
			t.Errorf("the third second had %d misses and %d hits", late.Counts.ReadMisses-early.Counts.ReadMisses, late.Counts.ReadHits-early.Counts.ReadHits)
		}
	})
}

func TestCopyingFilesInLeavesTheWorkingSet(t *testing.T) {
	long(t)
	onMachine(t, defaults(256*mib), func(t *testing.T, m *machine) {
		hot := readsOf(scattered(10*gib, 128, 64*kib), false)
		for range 3 {
			m.play(hot)
		}
		// One writer, several times as fast as the disk.
		for _, r := range newWorkload(3).files(trace.Write, 500*gib, 100, 8*mib, 10*mib, 1e9).requests {
			must(t, m.volume.Write(m.buffer[:r.Length], r.Offset, 0))
			time.Sleep(time.Millisecond)
		}
		if hits, _ := m.play(hot); hits != int64(len(hot)) {
			t.Errorf("seed 3: %d of %d reads hit", hits, len(hot))
		}
	})
}
