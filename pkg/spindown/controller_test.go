package spindown

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const (
	benchIdle   = 10 * time.Minute
	benchSpinUp = 30 * time.Second
	benchStop   = 2 * time.Second
)

// bench is a Controller on a fake drive, which it also is.
type bench struct {
	*Controller
	spinning                          atomic.Bool
	stops, starts, asks, looks, drain atomic.Int64
	all, foreign                      atomic.Uint64
	whyNot                            string
	standbyErr                        atomic.Pointer[error]

	logMu  sync.Mutex
	wakes  []Wake
	states []State
}

func (b *bench) CannotStop() string { return b.whyNot }

func (b *bench) Standby(context.Context) error {
	if err := b.standbyErr.Load(); err != nil {
		return *err
	}
	b.spinning.Store(false)
	b.stops.Add(1)
	time.Sleep(benchStop)
	return nil
}

func (b *bench) Wake() error {
	b.starts.Add(1)
	time.Sleep(benchSpinUp)
	b.spinning.Store(true)
	return nil
}

func (b *bench) Woken() bool {
	b.asks.Add(1)
	return b.spinning.Load()
}

func (b *bench) Activity() Activity {
	b.looks.Add(1)
	return Activity{b.all.Load(), b.foreign.Load()}
}

type benchSetup struct {
	settings Settings
	options  Options
	whyNot   string
	prepare  func(context.Context) error
}

func onBench(t *testing.T, setup benchSetup, test func(*testing.T, *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{whyNot: setup.whyNot}
		b.spinning.Store(!setup.options.Asleep)
		if setup.settings == (Settings{}) {
			setup.settings.Idle = benchIdle
		}
		if setup.options.OnWake == nil {
			setup.options.OnWake = func(w Wake) { b.logged(func() { b.wakes = append(b.wakes, w) }) }
		}
		setup.options.OnState = func(s State) { b.logged(func() { b.states = append(b.states, s) }) }
		b.Controller = NewController(b, NewPolicy(setup.settings, time.Now()), setup.options)
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() {
			b.Run(ctx, func(ctx context.Context) error {
				if b.drain.Add(1); setup.prepare == nil {
					return nil
				}
				return setup.prepare(ctx)
			})
		})
		defer running.Wait()
		defer cancel()
		synctest.Wait()
		test(t, b)
	})
}

func (b *bench) logged(do func()) {
	b.logMu.Lock()
	defer b.logMu.Unlock()
	do()
}

// after lets time pass and checks the state.
func (b *bench) after(t *testing.T, d time.Duration, want State) {
	t.Helper()
	time.Sleep(d)
	synctest.Wait()
	if got := b.Status().State; got != want {
		t.Fatalf("the disk is %v, want %v", got, want)
	}
}

func (b *bench) miss(t *testing.T) {
	b.Need("read-miss", 8192, 4096)
	if !b.spinning.Load() {
		t.Error("Need returned with the drive stopped")
	}
	b.Release(true)
}

func TestIdleDiskIsStoppedOnTimeAndWokenByDemand(t *testing.T) {
	onBench(t, benchSetup{}, func(t *testing.T, b *bench) {
		b.after(t, 7*time.Second, Active)
		b.miss(t)
		b.after(t, benchIdle-1, Active)
		b.after(t, 1, Draining)
		b.after(t, benchStop, Standby)
		b.after(t, time.Hour, Standby)
		if b.Borrow() {
			t.Error("a sleeping disk was lent")
		}
		wake := Wake{Time: time.Now(), Reason: "read-miss", Offset: 8192, Length: 4096, Asleep: time.Hour}
		b.miss(t)
		b.after(t, benchIdle+benchStop, Standby)

		ended := wake
		ended.Up = benchSpinUp + benchIdle + benchStop
		if !slices.Equal(b.wakes, []Wake{wake, ended}) {
			t.Errorf("wakes: %+v", b.wakes)
		}
		if got := fmt.Sprint(b.states); got != "[draining standby waking active draining standby]" {
			t.Errorf("states: %s", got)
		}
		status := b.Status()
		if got := fmt.Sprint(status.TimeIn, status.SpinUps); got != "map[active:20m7s draining:4s standby:1h0m0s waking:30s cannot-stop:0s] map[read-miss:1]" {
			t.Errorf("totals: %s", got)
		}
	})
}

func TestShortTimeoutIsKeptExactlyAfterALongRequest(t *testing.T) {
	onBench(t, benchSetup{settings: Settings{Idle: time.Second}}, func(t *testing.T, b *bench) {
		b.Need("scan", 0, 0)
		b.after(t, time.Hour+2*time.Second, Active)
		b.Release(true)
		b.after(t, time.Second-1, Active)
		b.after(t, 1, Draining)
	})
}

func TestOverlappingBorrowersCannotKeepTheDiskUp(t *testing.T) {
	onBench(t, benchSetup{}, func(t *testing.T, b *bench) {
		for range 2 {
			go func() {
				for b.Borrow() {
					time.Sleep(7 * time.Second)
					if b.drain.Load() > 0 {
						t.Error("prepare ran beside a borrower")
					}
					b.Release(false)
				}
			}()
			time.Sleep(3 * time.Second)
		}
		b.after(t, benchIdle+7*time.Second, Standby)
	})
}

func TestNeedCancelsPrepareAndDoesNotWaitForIt(t *testing.T) {
	slowToGiveUp := func(ctx context.Context) error {
		<-ctx.Done()
		time.Sleep(time.Minute)
		return nil
	}
	onBench(t, benchSetup{prepare: slowToGiveUp}, func(t *testing.T, b *bench) {
		b.after(t, time.Hour, Draining)
		start := time.Now()
		if b.miss(t); time.Since(start) != 0 {
			t.Error("Need waited")
		}
		b.after(t, benchIdle-1, Active)
		if b.stops.Load() != 0 || b.Status().Problem != "" {
			t.Errorf("%d stops, problem %q", b.stops.Load(), b.Status().Problem)
		}
	})
}

func TestNeedsThatRaceWithStandbyWaitForItAndShareOneWake(t *testing.T) {
	onBench(t, benchSetup{}, func(t *testing.T, b *bench) {
		b.after(t, benchIdle+benchStop/2, Draining)
		for range 8 {
			go b.miss(t)
		}
		b.after(t, benchStop, Waking)
		b.after(t, benchSpinUp, Active)
		if b.starts.Load() != 1 || b.Status().SpinUps["read-miss"] != 1 {
			t.Errorf("%d starts, %v", b.starts.Load(), b.Status().SpinUps)
		}
	})
}

func TestFailedPrepareIsRetriedWithBackOffAndNoNewIdleWindow(t *testing.T) {
	var tries []time.Duration
	var start time.Time
	failThrice := func(context.Context) error {
		if len(tries) == 0 {
			start = time.Now()
		}
		if tries = append(tries, time.Since(start)); len(tries) <= 3 {
			return errors.New("bad sector")
		}
		return nil
	}
	onBench(t, benchSetup{prepare: failThrice}, func(t *testing.T, b *bench) {
		b.after(t, benchIdle+time.Minute, Active)
		if !strings.Contains(b.Status().Problem, "bad sector") || b.stops.Load() != 0 || !b.Borrow() {
			t.Fatalf("%+v after %d stops", b.Status(), b.stops.Load())
		}
		b.Release(false)
		b.after(t, time.Minute, Standby)
		if got := fmt.Sprint(tries); got != "[0s 10s 30s 1m10s]" || b.Status().Problem != "" {
			t.Errorf("tried at %s; problem %q", got, b.Status().Problem)
		}
	})
}

func TestRefusedStandbyIsNeverClaimed(t *testing.T) {
	onBench(t, benchSetup{}, func(t *testing.T, b *bench) {
		b.standbyErr.Store(new(errors.New("running a self-test")))
		b.after(t, 30*time.Hour, Active)
		if status := b.Status(); status.TimeIn[Standby] != 0 || status.Problem != "running a self-test" {
			t.Errorf("%+v", status)
		}
		b.standbyErr.Store(nil)
		b.after(t, lastRetry+benchStop, Standby)
	})
}

func TestDiskThatCannotStopIsStillDrainedWhenIdle(t *testing.T) {
	slow := func(context.Context) error { time.Sleep(time.Second); return nil }
	onBench(t, benchSetup{whyNot: "it is a file", prepare: slow}, func(t *testing.T, b *bench) {
		b.after(t, benchIdle, CannotStop)
		if b.Borrow() {
			t.Fatal("lent during prepare")
		}
		b.after(t, 2*benchIdle+time.Minute, CannotStop)
		if b.drain.Load() != 3 || b.stops.Load() != 0 || b.Status().Problem != "it is a file" || !b.Borrow() {
			t.Errorf("%d drains, %d stops, %+v", b.drain.Load(), b.stops.Load(), b.Status())
		}
		if !slices.Equal(b.states, []State{CannotStop}) {
			t.Errorf("the refused borrower was told %v", b.states)
		}
	})
}

func TestWakeFromOutsideCorrectsTheStatusAndTheDriveIsStoppedAgain(t *testing.T) {
	for name, noticedIn := range map[string]time.Duration{"SMART": queryInterval, "I/O or resume": pollInterval} {
		t.Run(name, func(t *testing.T) {
			onBench(t, benchSetup{}, func(t *testing.T, b *bench) {
				b.after(t, time.Hour, Standby)
				if name == "SMART" {
					b.spinning.Store(true)
				} else {
					b.all.Add(1)
				}
				b.after(t, noticedIn, Active)
				b.after(t, benchIdle-noticedIn, Active)
				b.after(t, noticedIn+benchStop, Standby)
				if b.stops.Load() != 2 || b.Status().SpinUps[ReasonOutside] != 1 {
					t.Errorf("%d stops, %v", b.stops.Load(), b.Status().SpinUps)
				}
			})
		})
	}
}

func TestSMARTPollEachMinuteDoesNotDelayTheStopAndStaysWithinTheBudget(t *testing.T) {
	onBench(t, benchSetup{settings: Settings{Idle: benchIdle, MaxSpinUps: 24}}, func(t *testing.T, b *bench) {
		for minute := range 23 * 60 {
			if minute == 11 && b.stops.Load() != 1 {
				t.Fatal("not stopped on time")
			}
			b.spinning.Store(true)
			time.Sleep(time.Minute)
		}
		if got := b.Status().SpinUps[ReasonOutside]; got != 24 {
			t.Errorf("%d spin-ups", got)
		}
	})
}

func TestForeignIOCountsAsUseEvenDuringPrepare(t *testing.T) {
	slow := func(context.Context) error { time.Sleep(time.Minute); return nil }
	onBench(t, benchSetup{prepare: slow}, func(t *testing.T, b *bench) {
		for range 10 {
			b.foreign.Add(1)
			b.after(t, benchIdle-time.Second, Active)
		}
		b.after(t, 30*time.Second, Draining)
		b.foreign.Add(1)
		b.after(t, benchIdle, Active)
		b.after(t, 3*time.Minute, Standby)
		if b.stops.Load() != 1 {
			t.Errorf("%d stops", b.stops.Load())
		}
	})
}

func TestSleepingDiskIsTakenOverAndLeftAlone(t *testing.T) {
	since := time.Date(1999, 12, 31, 23, 0, 0, 0, time.UTC) // an hour before the fake clock starts
	onBench(t, benchSetup{options: Options{Asleep: true, AsleepSince: since}}, func(t *testing.T, b *bench) {
		for range 3600 {
			b.after(t, time.Second, Standby)
		}
		if b.drain.Load()+b.stops.Load()+b.starts.Load() != 0 || b.asks.Load() > 61 || b.looks.Load() > 725 {
			t.Errorf("%d drains, %d stops, %d starts, %d queries, %d looks", b.drain.Load(), b.stops.Load(), b.starts.Load(), b.asks.Load(), b.looks.Load())
		}
		b.miss(t)
		synctest.Wait()
		if b.wakes[0].Asleep != 2*time.Hour {
			t.Errorf("%+v", b.wakes)
		}
	})
}

func TestNewSettingsApplyAtOnce(t *testing.T) {
	onBench(t, benchSetup{settings: Settings{Idle: Never}}, func(t *testing.T, b *bench) {
		b.after(t, time.Hour+time.Second, Active)
		b.Configure(Settings{Idle: time.Minute})
		b.after(t, benchStop, Standby)
	})
}

func TestSlowCallbackDelaysNoRequest(t *testing.T) {
	slow := Options{Asleep: true, OnWake: func(Wake) { time.Sleep(time.Hour) }}
	onBench(t, benchSetup{options: slow}, func(t *testing.T, b *bench) {
		start := time.Now()
		if b.miss(t); time.Since(start) != benchSpinUp {
			t.Errorf("took %v", time.Since(start))
		}
	})
}

func TestNoHolderEverFindsTheDriveStopped(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	drain := func(context.Context) error { time.Sleep(time.Second); return nil }
	onBench(t, benchSetup{settings: Settings{Idle: 2 * time.Second}, prepare: drain}, func(t *testing.T, b *bench) {
		var users sync.WaitGroup
		for user := range uint64(6) {
			users.Go(func() {
				// Whole seconds make many things happen at the same instant.
				random, demand := rand.New(rand.NewPCG(seed, user)), user%2 == 0
				for range 500 {
					time.Sleep(time.Duration(random.IntN(30)) * time.Second)
					if demand {
						b.Need("write", 0, 0)
					} else if !b.Borrow() {
						continue
					}
					stops, spinning := b.stops.Load(), b.spinning.Load()
					if time.Sleep(time.Duration(random.IntN(4)) * time.Second); !spinning || b.stops.Load() != stops {
						t.Error("the drive was stopped under a holder")
					}
					b.Release(demand)
				}
			})
		}
		users.Wait()
		b.after(t, time.Minute, Standby)
		if stops, starts := b.stops.Load(), b.starts.Load(); stops < 50 || starts != stops-1 {
			t.Errorf("%d stops, %d starts", stops, starts)
		}
	})
}
