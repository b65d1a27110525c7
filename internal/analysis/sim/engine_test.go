package sim

import (
	"context"
	"math"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/engine/policy/placement"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// zeroes is a device that keeps only its start, where a cache has its metadata. These tests move gigabytes.
type zeroes struct {
	*fakedev.Device
	from int64
}

func (z zeroes) ReadAt(p []byte, offset int64) (int, error) {
	if offset >= z.from {
		return len(p), nil
	}
	return z.Device.ReadAt(p, offset)
}

func (z zeroes) WriteAt(p []byte, offset int64) (int, error) {
	if offset >= z.from {
		return len(p), nil
	}
	return z.Device.WriteAt(p, offset)
}

// motor is a drive that obeys at once.
type motor struct{}

func (motor) CannotStop() string            { return "" }
func (motor) Standby(context.Context) error { return nil }
func (motor) Wake() error                   { return nil }
func (motor) Woken() bool                   { return false }
func (motor) Activity() spindown.Activity   { return spindown.Activity{} }

// machine is the real engine and controller on test doubles. It must run in a synctest bubble.
type machine struct {
	t      *testing.T
	config Config
	ssd    cache.Device
	disk   *fakedev.Device
	store  fakedev.Store
	// perRequest is what the disk takes over each request, beside the transfer.
	perRequest time.Duration

	cache   *cache.Cache
	volume  *cache.Volume
	power   *spindown.Controller
	stop    func()
	buffer  []byte
	mu      sync.Mutex
	busy    time.Time // until when the disk is
	sent    []time.Time
	wakeLog []string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newMachine sets config.CacheSize to what is left for data, so that a simulation can use the same.
func newMachine(t *testing.T, config *Config) *machine {
	ssd := fakedev.New(config.CacheSize, trace.SectorSize)
	must(t, cache.Format(ssd, cache.Layout{SetSize: config.SetSize}, cache.Options{}))
	header, err := cache.Identify(ssd)
	must(t, err)
	config.CacheSize = header.Capacity
	m := &machine{
		t: t, config: *config, ssd: zeroes{ssd, ssd.Size() - header.Capacity},
		disk: fakedev.New(config.DiskSize, trace.SectorSize), buffer: make([]byte, 8*mib),
	}
	m.disk.KeepNothing()
	m.start()
	t.Cleanup(func() { m.stop() })
	return m
}

func (m *machine) start() {
	t, c := m.t, m.config
	m.disk.SetHook(nil)
	var err error
	m.cache, err = cache.Open(m.ssd, cache.Options{Store: &m.store})
	must(t, err)
	if len(m.cache.Volumes()) == 0 {
		_, err = m.cache.Attach(cache.Label{Name: "data"}, m.disk, nil)
		must(t, err)
	}
	m.cache.SetFillBudget(c.FillBudget)
	m.volume = m.cache.Volumes()[0]
	_ = m.volume.Configure(cache.Settings{MaxDirtyAge: c.MaxDirtyAge, Placement: string(c.Placement)})
	policy := spindown.NewPolicy(spindown.Settings{Idle: c.Idle, MaxSpinUps: c.MaxSpinUps, BreakEven: c.Drive.BreakEven()}, time.Now())
	m.power = spindown.NewController(motor{}, policy, spindown.Options{OnState: func(spindown.State) { m.volume.Nudge() }, OnWake: m.logWake})
	_, err = m.volume.Connect(cache.Disk{Device: m.disk, Power: m.power})
	must(t, err)
	m.disk.SetHook(m.takeTime)
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { m.power.Run(ctx, m.volume.PrepareStandby) })
	m.stop = func() {
		cancel()
		running.Wait()
		must(t, m.cache.Close())
	}
}

// takeTime serves one request after another, at the drive's rate.
func (m *machine) takeTime(r fakedev.Request) error {
	m.mu.Lock()
	now := time.Now()
	m.sent = append(m.sent, now)
	m.busy = now.Add(max(m.busy.Sub(now), 0) + m.perRequest + seconds(float64(r.Length)/m.config.Drive.Rate))
	wait := m.busy.Sub(now)
	m.mu.Unlock()
	time.Sleep(wait)
	return nil
}

func (m *machine) logWake(wake spindown.Wake) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if wake.Up == 0 {
		m.wakeLog = append(m.wakeLog, wake.Reason)
	}
}

// play sends each request at its time, whether or not the last has ended, and returns what they came to.
func (m *machine) play(requests []trace.Request) (hits int64, wakes []string) {
	m.mu.Lock()
	m.wakeLog, m.sent = nil, nil
	m.mu.Unlock()
	start, before := time.Now(), m.volume.Stats().Counts.ReadHits
	var pending sync.WaitGroup
	for _, r := range requests {
		time.Sleep(time.Until(start.Add(r.Time)))
		pending.Go(func() {
			var flags cache.Flags
			if r.Meta {
				flags = cache.Meta
			}
			var err error
			if r.Op == trace.Write {
				err = m.volume.Write(m.buffer[:r.Length], r.Offset, flags)
			} else {
				err = m.volume.Read(make([]byte, r.Length), r.Offset, flags)
			}
			if err != nil {
				m.t.Error(err)
			}
		})
		synctest.Wait()
	}
	pending.Wait()
	synctest.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.volume.Stats().Counts.ReadHits - before, m.wakeLog
}

// bursts counts the spells of disk requests since play began, taking a second's pause to end one.
func (m *machine) bursts() (count int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for i, at := range m.sent {
		if i == 0 || at.Sub(m.sent[i-1]) > time.Second {
			count++
		}
	}
	return count
}

func (m *machine) fallAsleep() {
	time.Sleep(30 * time.Minute)
	if state := m.power.Status().State; state != spindown.Standby {
		m.t.Fatalf("after half an hour the disk is %v", state)
	}
}

// household is some hours of browsing a few folders, saving files, and a film.
func household(seed uint64) *workload {
	w := newWorkload(seed)
	for visit := range 30 {
		folder := (1 + w.random.Int64N(12)) * 7 * gib
		for range 1 + w.random.IntN(20) {
			offset := folder + w.random.Int64N(100*mib/512)*512
			w.add(trace.Op(w.random.IntN(3)/2), offset, (1+w.random.Int64N(200))*512, seconds(0.3+5*w.random.ExpFloat64()))
		}
		if visit == 10 {
			w.stream(trace.Read, 500*gib, 60*mib, 0.4e6)
		}
		w.wait(seconds(300 * w.random.ExpFloat64()))
	}
	return w
}

func compareWithEngine(t *testing.T, w *workload, config Config, hitTolerance int64) {
	synctest.Test(t, func(t *testing.T) {
		m := newMachine(t, &config)
		hits, wakes := m.play(w.requests)
		r := w.run(t, config)
		filled := m.volume.Stats().Counts.FilledBytes
		t.Logf("engine: %d hits of %d, %d spin-ups, %d MiB filled; simulator: %d, %d, %d", hits, r.Reads, len(wakes), filled/mib, r.ReadHits, r.SpinUps, r.FilledBytes/mib)
		if max(hits-r.ReadHits, r.ReadHits-hits) > hitTolerance || len(wakes) != r.SpinUps || math.Abs(float64(filled)/float64(r.FilledBytes)-1) > 0.05 {
			t.Error("they differ")
		}
		if hits == 0 || hits == r.Reads || len(wakes) == 0 {
			t.Error("the trace proves little")
		}
	})
}

func TestTheSimulatorIsTheDaemon(t *testing.T) {
	t.Run("evicting", func(t *testing.T) { compareWithEngine(t, household(2), defaults(256*mib), 0) })
	if racetest.Enabled() {
		return
	}
	t.Run("defaults", func(t *testing.T) { compareWithEngine(t, household(1), defaults(gib), 0) })
	t.Run("placing", func(t *testing.T) {
		config := defaults(512 * mib)
		config.Placement = placement.Count
		compareWithEngine(t, household(4), config, 0)
	})
	t.Run("fixed timeout", func(t *testing.T) {
		config := defaults(512 * mib)
		config.Idle, config.MaxSpinUps, config.MaxDirtyAge = 10*time.Second, 8, 20*time.Minute
		compareWithEngine(t, household(3), config, 0)
	})
	t.Run("real trace", func(t *testing.T) {
		w := workload{requests: slices.Collect(openRealTrace(t, "msr-web_0-first100k.csv.gz").All())}
		w.requests = w.requests[:10_000]
		// In a dense burst the engine's fetches queue among the misses, and the simulator's wait for a pause.
		compareWithEngine(t, &w, defaults(gib), 6)
	})
}
