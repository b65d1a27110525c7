package cache_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

const (
	poolDisks  = 3
	poolPlaces = 24 // on each disk
)

func poolPlace(n int) (disk int, offset int64) {
	return n % poolDisks, 2*MiB + int64(n/poolDisks)*64*KiB
}

// spare is a block that is in use until the write of that number, and may be trimmed after it.
func spare(write int) (disk int, offset int64) {
	return write % poolDisks, 5*MiB + int64(write/poolDisks)*block
}

// lever is a Power whose disk sleeps when told to.
type lever struct {
	asleep atomic.Bool
	wakes  atomic.Int32
}

func (l *lever) Need(string, int64, int64) {
	if l.asleep.Swap(false) {
		l.wakes.Add(1)
	}
}
func (l *lever) Borrow() bool { return !l.asleep.Load() }
func (l *lever) Release(bool) {}

// pool is a group of volumes with one writer, who numbers its writes and flushes each.
type pool struct {
	t      *testing.T
	c      *cache.Cache
	ssd    *fakedev.Device
	store  *fakedev.Store
	disks  []*fakedev.Device
	levers []*lever

	mu     sync.Mutex
	writes []int       // the place of each
	told   cache.Whole // as a state directory would have it
}

func newPool(t *testing.T, slots int) *pool {
	p := &pool{t: t, ssd: fakedev.New(shape{slots: slots, setSize: 64 * KiB}.ssdSize(), sector), store: new(fakedev.Store), told: cache.IsWhole}
	options := cache.Options{Store: p.store, Handover: make([]byte, cache.HandoverSize)}
	must(t, cache.Format(p.ssd, cache.Layout{SetSize: 64 * KiB}, options))
	var err error
	p.c, err = cache.Open(p.ssd, options)
	must(t, err)
	t.Cleanup(p.c.Halt)
	for i := range poolDisks {
		disk, power := fakedev.New(8*MiB, sector), new(lever)
		disk.Poke(pattern(5*MiB, 2*MiB, original), 5*MiB)
		v, err := p.c.Attach(cache.Label{Name: fmt.Sprint("disk", i)}, disk, nil)
		must(t, err)
		must(t, connect(v, cache.Disk{Device: disk, Power: power, Known: cache.Evidence{Name: identity.OwnName}}))
		p.disks, p.levers = append(p.disks, disk), append(p.levers, power)
	}
	p.c.SetGroups([][]*cache.Volume{p.c.Volumes()})
	p.c.OnStanding(func(bool) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.told = p.volume(0).Standing().Whole
	})
	return p
}

func (p *pool) volume(i int) *cache.Volume { return p.c.Volumes()[i] }

func (p *pool) write(place int) {
	p.mu.Lock()
	p.writes = append(p.writes, place)
	data := make([]byte, block)
	binary.LittleEndian.PutUint64(data, uint64(len(p.writes)))
	p.mu.Unlock()
	disk, offset := poolPlace(place)
	if err := p.volume(disk).Write(data, offset, cache.FUA); err != nil {
		p.t.Error(err)
	}
}

func (p *pool) writeAndTrim(place int) {
	p.write(place)
	disk, offset := spare(len(p.writes))
	if err := p.volume(disk).Discard(offset, block); err != nil {
		p.t.Error(err)
	}
}

func (p *pool) sleep(i int) {
	if !p.levers[i].asleep.Load() && p.volume(i).PrepareStandby(context.Background()) == nil {
		p.levers[i].asleep.Store(true)
	}
}

// instant says how many writes the disks hold after a power cut, and whether those are all the
// first so many, with no trim that came after a later one.
func (p *pool) instant(rng *rand.Rand) (writes int, whole bool) {
	var bare []*fakedev.Device
	for _, disk := range p.disks {
		bare = append(bare, disk.AfterPowerCut(rng))
	}
	found, want := make([]int, poolDisks*poolPlaces), make([]int, poolDisks*poolPlaces)
	for place := range found {
		disk, offset := poolPlace(place)
		found[place] = int(binary.LittleEndian.Uint64(bare[disk].Peek(offset, 8)))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	writes = slices.Max(found)
	for i, place := range p.writes[:writes] {
		want[place] = i + 1
	}
	for later := writes + 1; later <= len(p.writes); later++ {
		if disk, offset := spare(later); binary.LittleEndian.Uint64(bare[disk].Peek(offset, 8)) == 0 {
			return writes, false
		}
	}
	return writes, slices.Equal(found, want)
}

func (p *pool) expect(writes int, wakes ...int32) {
	p.t.Helper()
	time.Sleep(time.Minute)
	if got, whole := p.instant(nil); got != writes || !whole || p.volume(0).Standing().Whole != cache.IsWhole {
		p.t.Fatalf("the disks reach write %d, want %d; whole: %v, called %q", got, writes, whole, p.volume(0).Standing().Whole)
	}
	for i, l := range p.levers {
		if l.wakes.Load() != wakes[i] {
			p.t.Fatalf("disk %d woke %d times, want %d", i, l.wakes.Load(), wakes[i])
		}
	}
}

func TestAGroupIsWrittenBackTogetherOrNotAtAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		round := func() {
			for place := range poolDisks {
				p.write(place)
			}
		}
		round()
		p.sleep(0)
		p.expect(3, 0, 0, 0)
		p.sleep(1)
		p.sleep(2)

		round()
		must(t, p.volume(1).Read(make([]byte, block), 7*MiB, 0))
		time.Sleep(time.Hour)
		p.sleep(1)
		p.expect(3, 0, 1, 0)

		p.volume(2).WriteBackSoon("unmount")
		p.expect(6, 1, 2, 1)
	})
}

func TestDirtyVolumesThatBecomeAGroupAreMadeWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		p.c.SetGroups(nil)
		p.write(0)
		p.sleep(0)
		p.write(0)
		p.write(1)
		p.sleep(1)
		if _, whole := p.instant(nil); whole {
			t.Fatal("volumes without a group were written back together")
		}
		p.c.SetGroups([][]*cache.Volume{p.c.Volumes()})
		p.expect(3, 1, 0, 0)
	})
}

func TestAGroupGoesOnWithoutADiskThatIsAway(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		p.volume(2).Disconnect()
		p.write(2)
		p.write(0)
		p.sleep(0)
		p.expect(0, 0, 0, 0)
		p.volume(0).WriteBackSoon("unmount")
		time.Sleep(time.Minute)
		if p.sleep(0); p.volume(0).Usage().DirtyBytes > 0 || p.volume(0).Standing().Whole != cache.IsMixed || !p.levers[0].asleep.Load() {
			t.Fatalf("got %+v", p.volume(0).Usage())
		}
		must(t, connect(p.volume(2), cache.Disk{Device: p.disks[2], Power: p.levers[2], Known: cache.Evidence{Name: identity.OwnName}}))
		p.expect(2, 1, 0, 0)
	})
}

func TestAWriteThatOvertakesDirtyDataMixesTheDisks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		p.volume(2).Disconnect() // so its write stays on the SSD
		p.write(2)
		if got := p.volume(0).Standing().Whole; got != cache.IsWhole {
			t.Fatalf("called %q before any disk was written", got)
		}
		p.disks[0].SetHook(func(r fakedev.Request) error {
			if r.Op == fakedev.Write && p.told != cache.IsMixed {
				t.Errorf("a disk is written while the listener has heard %q", p.told)
			}
			return nil
		})
		_ = p.volume(0).Configure(cache.Settings{Mode: cache.PassThrough})
		p.write(0)
		if _, whole := p.instant(nil); whole || p.volume(0).Standing().Whole != cache.IsMixed {
			t.Fatalf("whole: %v, called %q", whole, p.volume(0).Standing().Whole)
		}
	})
}

func TestAWriteThatOvertakesAnInstantKeepsTheDisksMixed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		first, rest := make(chan struct{}), make(chan struct{})
		defer close(rest)
		p.disks[0].SetHook(func(r fakedev.Request) error {
			if _, offset := poolPlace(0); r.Op == fakedev.Write && r.Offset == offset {
				<-first
			} else if r.Op == fakedev.Write {
				<-rest
			}
			return nil
		})
		p.write(0)
		p.volume(0).WriteBackSoon("unmount")
		synctest.Wait()
		p.write(poolDisks)
		_ = p.volume(1).Configure(cache.Settings{Mode: cache.PassThrough})
		p.write(1)
		p.c.OnStanding(func(mixed bool) {
			if _, whole := p.instant(nil); !mixed && !whole {
				t.Error("the disks are called whole, and have the third write without the second")
			}
		})
		close(first)
		synctest.Wait()
		if _, whole := p.instant(nil); whole || p.volume(0).Standing().Whole != cache.IsMixed {
			t.Errorf("whole: %v, called %q", whole, p.volume(0).Standing().Whole)
		}
	})
}

func TestASlowListenerHearsOfEachMixing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 256)
		var heard atomic.Value
		p.c.OnStanding(func(mixed bool) {
			if heard.Store(p.volume(1).Standing().Whole); mixed {
				time.Sleep(time.Second)
			}
		})
		p.disks[0].SetHook(func(fakedev.Request) error {
			time.Sleep(5 * time.Second) // so that the end of its write-back brings the listener no early news
			return nil
		})
		p.disks[1].SetHook(func(r fakedev.Request) error {
			if r.Op == fakedev.Write && heard.Load() != cache.IsMixed {
				t.Errorf("a disk is written while the listener has heard %q", heard.Load())
			}
			return nil
		})
		p.write(0)
		go func() { _ = p.volume(0).Drain(context.Background(), nil) }()
		synctest.Wait()
		p.c.SetGroups(nil)
		p.write(1)
		must(t, p.volume(1).Drain(context.Background(), nil))
		time.Sleep(time.Minute)
	})
}

func TestAWriterWaitsForNoOtherDisksTrims(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(t, 16)
		p.disks[0].SetHook(func(r fakedev.Request) error {
			if r.Op == fakedev.Discard {
				time.Sleep(time.Second)
			}
			return nil
		})
		p.write(0)
		for i := range int64(100) {
			must(t, p.volume(0).Discard(5*MiB+2*i*block, block))
		}
		p.volume(0).WriteBackSoon("unmount")
		synctest.Wait()
		began := time.Now()
		for i := range poolPlaces {
			p.write(1 + i*poolDisks)
		}
		if took := time.Since(began); took > 10*time.Second {
			t.Errorf("the writes took %v", took)
		}
		time.Sleep(10 * time.Minute)
		must(t, same(make([]byte, block), p.disks[0].Peek(5*MiB+198*block, block), "nothing, and is not trimmed"))
	})
}

// meddle does what an admin, a reader and the idle timers might.
func (p *pool) meddle(rng *rand.Rand) {
	i := rng.IntN(poolDisks)
	switch v := p.volume(i); rng.IntN(10) {
	case 0:
		_ = v.Drain(context.Background(), nil)
	case 1:
		v.WriteBackSoon("unmount")
	case 2:
		_ = v.Configure(cache.Settings{Mode: modes[rng.IntN(len(modes))]})
		time.Sleep(5 * time.Millisecond)
		_ = v.Configure(cache.Settings{MaxDirtyAge: time.Duration(rng.IntN(2)) * 50 * time.Millisecond})
	case 3:
		_ = v.Read(make([]byte, block), 4*MiB+rng.Int64N(64)*64*KiB, 0)
	default:
		p.sleep(i)
	}
}

func TestPowerCutsFindWholeWhatIsCalledWhole(t *testing.T) {
	var calledWhole, notWhole int
	for seed, cuts := firstSeed(t), 0; cuts < int(fromEnvironment(t, "SSDCACHED_CUTS", 3000))/3 && !t.Failed(); seed++ {
		synctest.Test(t, func(t *testing.T) {
			rng := random(seed)
			p := newPool(t, []int{16, 256}[rng.IntN(2)])
			for i, disk := range p.disks {
				disk.SetHook(func(r fakedev.Request) error {
					time.Sleep(time.Duration(200+(int64(i)*331+r.Offset/block*97)%700) * time.Microsecond)
					return nil
				})
			}
			ctx, stop := context.WithCancel(context.Background())
			var users sync.WaitGroup
			defer users.Wait()
			defer stop()
			repeat := func(rng *rand.Rand, pause time.Duration, do func(*rand.Rand)) {
				users.Go(func() {
					for ; ctx.Err() == nil; time.Sleep(time.Duration(rng.Int64N(int64(pause)))) {
						do(rng)
					}
				})
			}
			repeat(random(rng.Uint64()), 4*time.Millisecond, func(rng *rand.Rand) { p.writeAndTrim(rng.IntN(poolDisks * poolPlaces)) })
			repeat(random(rng.Uint64()), 40*time.Millisecond, p.meddle)
			for range 250 {
				time.Sleep(time.Duration(rng.IntN(3000)) * time.Microsecond)
				synctest.Wait()
				cuts++
				report, err := cache.Inspect(p.ssd.AfterPowerCut(rng), cache.Options{Store: p.store.Clone()})
				must(t, err)
				p.mu.Lock()
				claims := []cache.Whole{p.volume(0).Standing().Whole, p.told, report.Usage[0].Whole}
				p.mu.Unlock()
				_, whole := p.instant(rng)
				if called := slices.Contains(claims, cache.IsWhole); called && !whole {
					t.Fatalf("seed %d: the disks are mixed, but the engine, its listener and its journal say %q", seed, claims)
				} else if called {
					calledWhole++
				} else if !whole {
					notWhole++
				}
			}
		})
	}
	if t.Logf("called whole at %d cuts, and rightly called mixed at %d", calledWhole, notWhole); calledWhole == 0 || notWhole == 0 {
		t.Error("the sweep tested nothing")
	}
}
