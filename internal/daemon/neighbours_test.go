package daemon

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// spindle is one drive under all the disks of a bench.
type spindle struct {
	fakeDrive
	b            *bench
	stopped      atomic.Bool
	stops, wakes atomic.Int64
}

func (s *spindle) Parts() []string                   { return []string{"the drive"} }
func (s *spindle) Standby(ctx context.Context) error { return s.StandbyWith(ctx, nil) }

func (s *spindle) StandbyWith(context.Context, []spindown.Drive) error {
	s.stops.Add(1)
	s.stopped.Store(true)
	return nil
}

func (s *spindle) Wake() error {
	s.wakes.Add(1)
	time.Sleep(10 * time.Second)
	s.stopped.Store(false)
	return nil
}

// onSpindle stands between a daemon and its world.
type onSpindle struct {
	devices
	s *spindle
}

func (o onSpindle) Drives(storage, drive.Options) (drives, error) { return o.s, nil }

func (o onSpindle) SharedDrive(_, other string) (string, error) {
	if other == "/dev/sda" || other == "/dev/sdb" {
		return "the drive", nil
	}
	return "", nil
}

func (o onSpindle) Open(path string, options device.Options) (storage, error) {
	file, err := o.devices.Open(path, options)
	if err != nil || path == "/dev/ssd" {
		return file, err
	}
	return spindleDisk{file, o.s}, nil
}

// spindleDisk fails the test if a stopped drive is changed.
type spindleDisk struct {
	storage
	s *spindle
}

func (d spindleDisk) check() {
	if d.s.stopped.Load() {
		d.s.b.Errorf("%s was used while its drive was stopped", d.Path())
	}
}

func (d spindleDisk) Flush() error { d.check(); return d.storage.Flush() }

func (d spindleDisk) WriteAt(p []byte, offset int64) (int, error) {
	d.check()
	return d.storage.WriteAt(p, offset)
}

func (s *spindle) start() *Daemon {
	options := s.b.options("")
	options.fake.devices = onSpindle{options.fake.devices, s}
	d, err := s.b.serve(options)
	s.b.must(err)
	return d
}

// after lets time pass, and checks the drive's totals and the state of every volume.
func (s *spindle) after(d *Daemon, wait time.Duration, want string) {
	s.b.Helper()
	time.Sleep(wait)
	synctest.Wait()
	got := fmt.Sprintf("%d stops, %d wakes:", s.stops.Load(), s.wakes.Load())
	for _, v := range d.status().Volumes {
		got += " " + v.Power.State
	}
	if got != want {
		s.b.Fatalf("got %q, want %q", got, want)
	}
}

func (b *bench) set(d *Daemon, settings config.Overrides, volumes ...string) {
	b.Helper()
	_, err := do(Set, d, b.options(""), SetRequest{Volumes: volumes, Settings: settings})
	b.must(err)
}

func (b *bench) attachAs(d *Daemon, name, path string) {
	b.Helper()
	b.plugDisk(path, "serial:"+name, "uuid-"+name)
	_, err := do(Attach, d, b.options(""), AttachRequest{Path: path, Name: name, Settings: config.Overrides{"idle": "never", "max-spin-ups": "0"}})
	b.must(err)
}

func TestVolumesOnOneDriveSleepTogetherThroughChangesAndARestart(t *testing.T) {
	onBench(t, func(b *bench) {
		s := &spindle{b: b}
		d := s.start()
		b.set(d, config.Overrides{"idle": "1m", "max-spin-ups": "0"})
		s.after(d, time.Hour, "1 stops, 0 wakes: standby")
		b.attachAs(d, "w", "/dev/sdb")
		s.after(d, time.Hour, "1 stops, 1 wakes: active active")
		if power := d.status().Volumes[0].Power; power.KeptUpBy != "w" || power.SpinUps["verify"] != 1 {
			b.Errorf("%+v", power)
		}
		b.write(2)
		b.set(d, config.Overrides{"idle": "1m"}, "w")
		s.after(d, time.Second, "2 stops, 1 wakes: standby standby")
		if dirty := d.status().DirtyBytes; dirty > 0 {
			b.Errorf("it sleeps with %d bytes dirty", dirty)
		}

		b.kill(d)
		d = s.start()
		s.after(d, time.Hour, "2 stops, 1 wakes: standby standby")

		go func() { b.must(b.device("w").Requests.Read(make([]byte, block), placeAt(9))) }()
		s.after(d, time.Second, "2 stops, 2 wakes: waking waking")
		start := time.Now()
		b.write(3)
		if b.reads(3); time.Since(start) > 0 {
			b.Error("a hit waited for its neighbour's wake")
		}
		s.after(d, 5*time.Minute, "3 stops, 2 wakes: standby standby")
		if !bytes.Equal(b.at("/dev/sda").Peek(placeAt(9), block), pattern(3, perPlace)) {
			b.Error("its neighbour's wake was not used to write it back")
		}

		_, err := do(Detach, d, b.options(""), DetachRequest{Volume: "w"})
		b.must(err)
		b.write(4)
		_, err = do(Drain, d, b.options(""), DrainRequest{})
		b.must(err)
		if time.Sleep(time.Hour); !s.stopped.Load() {
			b.Error("a volume that has gone keeps the drive up")
		}
		b.must(d.end(keepDirty))
	})
}

func TestGroupOnOneDriveGoesToSleepWholeUnderWriters(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	onBench(t, func(b *bench) {
		s, random := &spindle{b: b}, rand.New(rand.NewPCG(seed, 0))
		d := s.start()
		b.attachAs(d, "w", "/dev/sdb")
		b.set(d, config.Overrides{"idle": "2s", "max-spin-ups": "0", "group": "pool", "max-dirty-age": "1m"})
		for round := range 200 {
			// Whichever instant the disks hold, the first is at most one write ahead.
			for _, name := range []string{"v", "w"} {
				b.must(b.device(name).Requests.Write(bytes.Repeat([]byte{byte(round + 1)}, block), placeAt(9), false))
				time.Sleep(time.Duration(random.IntN(5)) * time.Second)
				synctest.Wait()
				first, second := b.at("/dev/sda").Peek(placeAt(9), 1)[0], b.at("/dev/sdb").Peek(placeAt(9), 1)[0]
				if s.stopped.Load() && first-second > 1 {
					b.Fatalf("the disks sleep with the writes %d and %d", first, second)
				}
			}
		}
		time.Sleep(time.Hour)
		if stops := s.stops.Load(); stops < 5 || stops != s.wakes.Load()+1 || d.status().DirtyBytes > 0 {
			b.Errorf("%d stops, %d wakes, %+v", stops, s.wakes.Load(), d.status())
		}
		b.must(d.end(keepDirty))
	})
}
