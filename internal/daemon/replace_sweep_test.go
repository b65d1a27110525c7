package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// marked is in every version that a move writes, so that its bytes can be found on a device.
const marked version = 0x5a5a5a5a << 32

// move is a world with two volumes of one group, which are written before, during and after a replacement.
type move struct {
	*bench
	rng      *rand.Rand
	old      string
	request  ReplaceRequest
	lastUsed version

	mu sync.Mutex
	// What each volume may hold after a kill, and after a power cut.
	acked, flushed [2]expectation
}

var moveVolumes = [2]string{"v", "w"}

// The ways to replace.
type moveKind struct{ stopped, files, missing bool }

func newMove(t *testing.T, seed uint64, kind moveKind) *move {
	m := &move{bench: &bench{t, newWorld()}, rng: rand.New(rand.NewPCG(seed, 0)), lastUsed: marked, old: "/dev/ssd", request: ReplaceRequest{Path: "/dev/new"}}
	m.plugDisk("/dev/sda", "serial:a", "uuid-a")
	m.plugDisk("/dev/sdb", "serial:b", "uuid-b")
	const size = 4 * MiB
	if kind.files {
		m.old, m.request = "/site/ssd", ReplaceRequest{Path: "/site/new", Size: size}
	} else {
		m.plugSSD("/dev/ssd", size)
		m.plugSSD("/dev/new", size) // of one size, so that the search for either finds the other
	}
	group := map[string]string{"group": "both"}
	_, err := Init(context.Background(), m.options(m.old), InitRequest{
		Layout: cache.Layout{Size: size, SetSize: 16 * KiB}, Volumes: []AttachRequest{{"/dev/sda", "v", group}, {"/dev/sdb", "w", group}},
	})
	m.must(err)
	m.acked = [2]expectation{exactly(image{}), exactly(image{})}
	m.flushed = m.acked
	return m
}

func (b *bench) plugSSD(path string, size int64) *medium {
	return b.plug(medium{Device: fakedev.New(size, sector), path: path, name: "serial:" + path, trust: device.OwnName})
}

// scribble writes whole and partial blocks, and flushes now and then.
func (m *move) scribble(writes int) {
	for range writes {
		volume, place, first, sectors := m.rng.IntN(2), m.rng.IntN(places), 0, perPlace
		if m.rng.IntN(4) == 0 {
			first, sectors = m.rng.IntN(perPlace), 1
		}
		requests := m.device(moveVolumes[volume]).Requests
		m.lastUsed++
		m.note(func() {
			m.acked[volume].write(place*perPlace+first, sectors, m.lastUsed)
			m.flushed[volume].write(place*perPlace+first, sectors, m.lastUsed)
		})
		m.must(requests.Write(pattern(m.lastUsed, sectors), placeAt(place)+int64(first)*sector, false))
		m.note(func() { m.acked[volume] = exactly(m.acked[volume].latest()) })
		if m.rng.IntN(3) == 0 {
			m.must(requests.Flush())
			m.note(func() { m.flushed[volume] = m.acked[volume] })
		}
	}
}

func (m *move) note(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

// replaceServed takes the steps that Serve would, and calls between at each point where requests are served.
func (b *bench) replaceServed(d *Daemon, request ReplaceRequest, between func()) (*Daemon, Replaced, error) {
	ctx, r := context.Background(), newReplacement(d, request, func(ReplaceProgress) {})
	if err := r.prepare(ctx); err != nil || r.result.Earlier {
		return d, r.result, err
	}
	between()
	next, err := r.switchOver()
	b.must(err)
	b.must(next.start(ctx, DiskChoice{}, true))
	between()
	r.finish(ctx, next)
	next.mover.busy.Unlock()
	return next, r.result, errors.Join(r.failure, r.unfinished)
}

func (b *bench) replaceStopped(request ReplaceRequest) (Replaced, error) {
	return replaceHere(context.Background(), b.options(""), request, func(ReplaceProgress) {})
}

// wreck is what a crash has left, and what its volumes may hold.
type wreck struct {
	name     string
	left     *world
	expected [2]expectation
}

// run replaces the cache, and returns what a power cut at each write and flush would have left, and a kill at some.
func (m *move) run(kind moveKind) (wrecks []wreck) {
	d := m.start()
	for _, name := range moveVolumes {
		m.device(name).setMounted(true)
	}
	m.scribble(12)
	if kind.missing {
		m.must(d.end(drainFirst))
		m.flushed = m.acked
		m.takeOut(m.old)
		d = m.start()
		m.scribble(4)
	}
	if kind.stopped {
		m.kill(d)
	}
	cut := rand.New(rand.NewPCG(m.rng.Uint64(), 0))
	unlock := m.lock()
	step := 0
	m.fuse, m.crash = 1, func() {
		m.fuse, step = 1, step+1
		m.note(func() {
			wrecks = append(wrecks, wreck{fmt.Sprint("a power cut at step ", step), m.afterPowerCut(cut), m.flushed})
			if cut.IntN(3) == 0 {
				wrecks = append(wrecks, wreck{fmt.Sprint("a kill at step ", step), m.afterKill(), m.acked})
			}
		})
	}
	unlock()
	var err error
	if kind.stopped {
		_, err = m.replaceStopped(m.request)
	} else {
		d, _, err = m.replaceServed(d, m.request, func() { m.scribble(4) })
		m.scribble(2)
		m.must(d.end(handOver))
	}
	m.must(err)
	return wrecks
}

// comesBack starts with a configuration that names either device, and finishes the job.
func (m *move) comesBack(expected [2]expectation, named string) error {
	devices := len(m.devices)
	d, err := m.serve(m.options(named))
	if err != nil {
		return err
	}
	defer func() { m.must(d.end(drainFirst)) }()
	var found [2]image
	for i, name := range moveVolumes {
		served := m.device(name)
		if served == nil || devices > 0 && len(m.devices) != devices {
			return fmt.Errorf("volume %s is not served where it was: %w", name, d.named(name).now().why)
		}
		if found[i], err = readImage(served.Requests.Read); err != nil {
			return err
		}
		if err := errors.Join(expected[i].check(found[i]), served.Requests.Flush()); err != nil {
			return fmt.Errorf("volume %s: %w", name, err)
		}
	}
	if d, _, err = m.replaceServed(d, m.request, func() {}); err != nil {
		return fmt.Errorf("the rerun: %w", err)
	}
	for i, name := range moveVolumes {
		if again, err := readImage(m.device(name).Requests.Read); err != nil || again != found[i] {
			return fmt.Errorf("volume %s has changed in the rerun: %w", name, err)
		}
	}
	if status := d.status().Cache; status.Path != m.request.Path || len(status.Problems) > 0 {
		return fmt.Errorf("after the rerun the cache is %+v", status)
	}
	if old := m.at(m.old); old != nil && bytes.Contains(old.AfterPowerCut(nil).Peek(0, old.Size()), pattern(marked, 1)[4:8]) {
		return errors.New("the old device still has data")
	}
	return nil
}

func TestAReplacementSurvivesACrashAtEveryWriteAndFlush(t *testing.T) {
	racetest.Skip(t)
	seed := fromEnvironment(t, "SSDCACHED_SEED", uint64(rand.Uint32()))
	t.Logf("SSDCACHED_SEED=%d", seed)
	for name, kind := range map[string]moveKind{
		"served": {}, "stopped, in files": {stopped: true, files: true}, "missing": {missing: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				m := newMove(t, seed, kind)
				wrecks := m.run(kind)
				t.Logf("%d crashes", len(wrecks))
				for i, w := range wrecks {
					m.world, wrecks[i] = w.left, wreck{}
					names := []string{"", m.old}
					if r, _ := (dirOf{w.left}).Read(); r.Succession != nil {
						names = append(names, m.request.Path)
					}
					named := names[m.rng.IntN(len(names))]
					if err := m.comesBack(w.expected, named); err != nil {
						t.Fatalf("%s, and a start with --cache %q: %v", w.name, named, err)
					}
				}
			})
		})
	}
}
