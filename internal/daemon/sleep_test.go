package daemon

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/host/drive"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func (b *bench) sleep(d *Daemon, volumes ...string) error {
	_, err := do(Sleep, d, b.options(""), volumes)
	return err
}

func (b *bench) wake(d *Daemon, length time.Duration) error {
	_, err := do(Wake, d, b.options(""), WakeRequest{For: length})
	return err
}

func TestSleepDrainsAndStopsWhateverTheSettingsSay(t *testing.T) {
	for _, settings := range []config.Overrides{{"idle": "never"}, {"idle": "10h", "max-spin-ups": "1"}} {
		onBench(t, func(b *bench) {
			s := &spindle{b: b}
			d := s.start()
			b.set(d, settings)
			b.must(b.sleep(d))
			s.after(d, 0, "1 stops, 0 wakes: standby")
			b.must(b.sleep(d, "v"))
			s.after(d, 0, "1 stops, 0 wakes: standby")
			b.write(2)
			b.must(b.sleep(d, "/dev/sda"))
			s.after(d, 0, "2 stops, 1 wakes: standby")
			if !bytes.Equal(b.at("/dev/sda").Peek(placeAt(9), block), pattern(2, perPlace)) {
				b.Error("the disk sleeps without the write")
			}
			b.must(b.wake(d, 0))
			s.after(d, time.Hour, "2 stops, 2 wakes: active")
			b.must(d.end(keepDirty))
		})
	}
}

func TestSleepDrainsASleepingMemberOfTheGroup(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		b.attachAs(d, "w", "/dev/sdb")
		b.set(d, config.Overrides{"group": "pool"})
		b.must(b.sleep(d))
		b.must(b.device("w").Requests.Write(pattern(2, perPlace), placeAt(9), true))
		b.must(b.sleep(d, "v"))
		if !bytes.Equal(b.at("/dev/sdb").Peek(placeAt(9), block), pattern(2, perPlace)) {
			b.Error("the group was not drained")
		}
		b.must(d.end(keepDirty))
	})
}

func TestSleepLeavesASharedDriveToItsOtherVolume(t *testing.T) {
	onBench(t, func(b *bench) {
		s := &spindle{b: b}
		d := s.start()
		b.attachAs(d, "w", "/dev/sdb")
		b.fails(b.sleep(d, "v"), "shares a drive with w")
		s.after(d, 0, "0 stops, 0 wakes: active active")
		b.must(b.sleep(d, "v", "w"))
		s.after(d, 0, "1 stops, 0 wakes: standby standby")
		b.must(d.end(keepDirty))
	})
}

func TestSleepFailsUnderAWriter(t *testing.T) {
	for mode, words := range map[string]string{"pass-through": "it is in use", "write-back": "since the drain"} {
		onBench(t, func(b *bench) {
			d := b.start()
			b.attachAs(d, "w", "/dev/sdb")
			b.set(d, config.Overrides{"mode": mode, "group": "pool"})
			b.must(b.sleep(d, "w"))
			// In write-back mode, only a write to the sleeping member is certain to stay on the SSD.
			target := map[string]string{"pass-through": "v", "write-back": "w"}[mode]
			ctx, stop := context.WithCancel(b.Context())
			done := make(chan struct{})
			go func() {
				defer close(done)
				for ctx.Err() == nil {
					time.Sleep(330 * time.Millisecond)
					_ = b.device(target).Requests.Write(pattern(2, perPlace), placeAt(9), true)
				}
			}()
			err := b.sleep(d, "v")
			stop()
			<-done
			b.must(d.end(keepDirty))
			b.fails(err, words)
		})
	}
}

// stubborn is a drive that neither stops nor starts as it is told.
type stubborn struct {
	fakeDrive
	cannot        string
	standby, wake error
}

func (s stubborn) CannotStop() string            { return s.cannot }
func (s stubborn) Standby(context.Context) error { return s.standby }
func (s stubborn) Wake() error                   { return s.wake }

type onStubborn struct {
	devices
	s stubborn
}

func (o onStubborn) Drives(storage, drive.Options) (drives, error) { return o.s, nil }

func TestSleepAndWakeGiveTheDrivesReason(t *testing.T) {
	for words, s := range map[string]stubborn{
		"it is a file": {cannot: "it is a file"},
		"a self-test":  {standby: errors.New("a self-test is running")},
		"not ready":    {wake: errors.New("not ready")},
	} {
		onBench(t, func(b *bench) {
			options := b.options("")
			options.fake.devices = onStubborn{options.fake.devices, s}
			d, err := b.serve(options)
			b.must(err)
			err = errors.Join(b.sleep(d), b.wake(d, 0))
			b.must(d.end(keepDirty))
			b.fails(err, words)
		})
	}
}

func TestSleepStopsTheOtherDisksWhenOneCannotBeDrained(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		b.attachAs(d, "w", "/dev/sdb")
		b.must(b.sleep(d, "v"))
		b.write(2)
		b.at("/dev/sda").SetHook(failing(fakedev.Write))
		b.fails(b.sleep(d), "could not be drained")
		if volumes := d.status().Volumes; volumes[0].Power.State == "standby" || volumes[1].Power.State != "standby" {
			b.Errorf("%+v", volumes)
		}
		b.at("/dev/sda").SetHook(nil)
		b.must(d.end(keepDirty))
	})
}

func TestWakeKeepsADiskUpThroughARestartUntilItsTimeOrASleep(t *testing.T) {
	onBench(t, func(b *bench) {
		s := &spindle{b: b}
		d := s.start()
		b.set(d, config.Overrides{"idle": "1m", "max-spin-ups": "0"})
		s.after(d, time.Hour, "1 stops, 0 wakes: standby")
		start := time.Now()
		b.must(b.wake(d, 2*time.Hour))
		if took := time.Since(start); took != 10*time.Second {
			b.Errorf("it took %v, and the spin-up 10 s", took)
		}
		b.must(b.wake(d, time.Minute))
		s.after(d, time.Hour, "1 stops, 1 wakes: active")
		b.kill(d)
		d = s.start()
		s.after(d, 59*time.Minute, "1 stops, 1 wakes: active")
		s.after(d, 2*time.Minute, "2 stops, 1 wakes: standby")

		b.must(b.wake(d, 2*time.Hour))
		b.must(b.sleep(d))
		b.must(b.wake(d, 0))
		s.after(d, 2*time.Minute, "4 stops, 3 wakes: standby")
		b.must(d.end(keepDirty))
	})
}
