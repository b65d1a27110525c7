package spindown

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// shelf is a Rack on fake drives, each named by a letter.
type shelf struct {
	*testing.T
	rack  Rack
	disks []*disk

	mu      sync.Mutex
	stopped map[string]bool
	io      map[string]uint64
	log     []string // "a-" for a stop, "a+" for a spin-up, "ab!" for a disk's prepare
}

// disk is a Controller and its Drive. Its name is that of its drives, and perhaps a digit.
type disk struct {
	*Controller
	s       *shelf
	name    string
	end     func()
	parts   atomic.Pointer[string]
	whyNot  atomic.Pointer[string]
	prepare atomic.Pointer[func(context.Context) error]
	told    atomic.Int64 // the last State
	stall   atomic.Int64 // how long the next look at the drive takes
	wakes   atomic.Int64 // calls of OnWake
}

func onShelf(t *testing.T, test func(*shelf)) {
	synctest.Test(t, func(t *testing.T) {
		s := &shelf{T: t, stopped: map[string]bool{}, io: map[string]uint64{}}
		defer func() {
			for _, d := range s.disks {
				d.end()
			}
		}()
		test(s)
	})
}

func (s *shelf) lock() (unlock func()) {
	s.mu.Lock()
	return s.mu.Unlock
}

func (s *shelf) connect(name string, settings Settings, asleep bool) *disk {
	d := &disk{s: s, name: name, end: func() {}}
	d.parts.Store(new(strings.TrimRight(name, "0123456789")))
	d.whyNot.Store(new(""))
	d.Controller = NewController(d, NewPolicy(settings, time.Now()), Options{
		Rack: &s.rack, Name: name, Asleep: asleep,
		OnState: func(to State) { d.told.Store(int64(to)) }, OnWake: func(Wake) { d.wakes.Add(1) },
	})
	s.disks = append(s.disks, d)
	return d
}

func (d *disk) start() *disk {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		d.Run(ctx, func(ctx context.Context) error {
			d.s.note(d.name + "!")
			d.use()
			if prepare := d.prepare.Load(); prepare != nil {
				return (*prepare)(ctx)
			}
			return nil
		})
	})
	d.end = func() { cancel(); running.Wait() }
	synctest.Wait()
	return d
}

func (s *shelf) add(name string, idle time.Duration) *disk {
	return s.connect(name, Settings{Idle: idle}, false).start()
}

func (s *shelf) note(event string) {
	defer s.lock()()
	s.log = append(s.log, event)
}

// after lets time pass, and checks what has happened since its last call and the states of the disks.
func (s *shelf) after(wait time.Duration, events, states string) {
	s.Helper()
	time.Sleep(wait)
	synctest.Wait()
	var now []string
	for _, d := range s.disks {
		now = append(now, d.Status().State.String())
	}
	if got := s.events(); got != events || strings.Join(now, " ") != states {
		s.Fatalf("got %q and %v, want %q and [%s]", got, now, events, states)
	}
}

// events empties the log.
func (s *shelf) events() string {
	defer s.lock()()
	defer func() { s.log = nil }()
	return strings.Join(s.log, " ")
}

func (d *disk) Parts() []string { return strings.Split(*d.parts.Load(), "") }
func (d *disk) Woken() bool     { return false }

func (d *disk) CannotStop() string {
	time.Sleep(time.Duration(d.stall.Swap(0)))
	return *d.whyNot.Load()
}

func (d *disk) Standby(ctx context.Context) error { return d.StandbyWith(ctx, nil) }

func (d *disk) StandbyWith(_ context.Context, others []Drive) error {
	parts := d.Parts()
	for _, other := range others {
		parts = append(parts, other.(*disk).Parts()...)
	}
	d.s.turn(parts, true, "-")
	time.Sleep(benchStop)
	return nil
}

func (d *disk) Wake() error {
	time.Sleep(benchSpinUp)
	d.s.turn(d.Parts(), false, "+")
	d.use()
	return nil
}

func (s *shelf) turn(parts []string, stopped bool, sign string) {
	defer s.lock()()
	for _, part := range parts {
		if s.stopped[part] != stopped {
			s.stopped[part], s.log = stopped, append(s.log, part+sign)
		}
	}
}

func (d *disk) Activity() (a Activity) {
	defer d.s.lock()()
	for _, part := range d.Parts() {
		a.All += d.s.io[part]
	}
	return a
}

func (d *disk) use() {
	defer d.s.lock()()
	for _, part := range d.Parts() {
		if d.s.io[part]++; d.s.stopped[part] {
			d.s.Errorf("%s used %s, which is stopped", d.name, part)
		}
	}
}

func (d *disk) miss() {
	d.Need("miss", 0, 0)
	d.use()
	d.Release(true)
}

func (d *disk) spunUp(want string) {
	d.s.Helper()
	if got := fmt.Sprint(d.Status().SpinUps); got != "map["+want+"]" {
		d.s.Errorf("the spin-ups of %s: %s, want %s", d.name, got, want)
	}
}

func (s *shelf) leave(d *disk) {
	d.end()
	d.Close()
	s.disks = slices.DeleteFunc(s.disks, func(other *disk) bool { return other == d })
}

func TestSharedDriveStopsOnceWhenAllAllowIt(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one, two := s.add("a1", Never), s.add("a2", time.Minute)
		s.add("b", time.Minute)
		s.after(time.Hour, "b! b-", "active active standby")
		if status := two.Status(); status.KeptUpBy != "a1" || !status.SleepAt.IsZero() {
			s.Errorf("%+v", status)
		}
		one.miss()
		one.Configure(Settings{Idle: benchIdle})
		if status := two.Status(); status.KeptUpBy != "" || time.Until(status.SleepAt) != benchIdle {
			s.Errorf("%+v", status)
		}
		s.after(benchIdle-1, "", "active active standby")
		s.after(1, "a1! a2! a-", "draining draining standby")
		s.after(time.Hour, "", "standby standby standby")
	})
}

func TestWakeForOneIsKnownToTheOthersAndSpendsTheirBudget(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one, two := s.add("a1", time.Minute), s.connect("a2", Settings{Idle: time.Minute, MaxSpinUps: 2}, false).start()
		s.after(time.Hour, "a1! a2! a-", "standby standby")
		go one.miss()
		s.after(time.Second, "", "waking waking")
		if two.Borrow() {
			s.Error("lent while it spins up")
		}
		go two.miss()
		s.after(benchSpinUp, "a+", "active active")
		if State(two.told.Load()) != Active {
			s.Error("its user was not told")
		}
		s.after(time.Hour, "a1! a2! a-", "standby standby")
		one.miss()
		s.after(20*time.Hour, "a+", "active active")
		s.after(4*time.Hour, "a1! a2! a-", "standby standby")
		one.spunUp("miss:2")
		two.spunUp("shared:2")
		if one.wakes.Load() != 4 || two.wakes.Load() != 0 {
			s.Errorf("%d and %d calls of OnWake", one.wakes.Load(), two.wakes.Load())
		}
	})
}

func TestWakeFromOutsideCountsOnceForEach(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one, two := s.add("a1", time.Minute), s.add("a2", time.Minute)
		s.after(time.Hour, "a1! a2! a-", "standby standby")
		s.turn([]string{"a"}, false, "+")
		one.use()
		s.after(pollInterval, "a+", "active active")
		s.after(time.Hour, "a1! a2! a-", "standby standby")
		one.spunUp("outside:1")
		two.spunUp("outside:1")
		if calls := one.wakes.Load() + two.wakes.Load(); calls != 2 {
			s.Errorf("%d calls of OnWake", calls)
		}
	})
}

func TestReadingsFromBeforeANeighboursStopAreNoWake(t *testing.T) {
	onShelf(t, func(s *shelf) {
		s.add("a1", time.Minute)
		slow := s.add("a2", time.Second)
		slow.stall.Store(int64(2 * time.Minute))
		s.after(time.Hour, "a1! a2! a-", "standby standby")
		slow.spunUp("")
	})
}

func TestDisksThatOverlapInPartWakeNoMoreDrivesThanAreNeeded(t *testing.T) {
	onShelf(t, func(s *shelf) {
		ab, cd := s.add("ab", time.Minute), s.add("cd", benchIdle)
		bc := s.add("bc", time.Minute)
		s.after(benchIdle-1, "", "active active active")
		s.after(time.Hour, "ab! cd! bc! a- b- c- d-", "standby standby standby")

		ab.miss()
		s.after(0, "a+ b+", "active standby active")
		if bc.Borrow() || State(bc.told.Load()) != Standby {
			s.Error("a disk with a stopped drive was offered for use")
		}
		bc.Configure(Settings{Idle: Never})
		s.after(time.Hour, "", "active standby active")
		bc.Configure(Settings{Idle: time.Minute})
		s.after(time.Hour, "ab! a- b-", "standby standby standby")

		ab.miss()
		bc.miss()
		s.after(0, "a+ b+ c+", "active active active")
		s.after(time.Hour, "ab! bc! a- b- c-", "standby standby standby")
		bc.spunUp("miss:1 shared:2")
		if spent := bc.policy.spentAt(time.Now()); spent != 2 {
			s.Errorf("its drives have spun up twice at most, and it was charged %d", spent)
		}

		ab.miss()
		cd.miss()
		s.after(time.Hour, "a+ b+ c+ d+ ab! cd! bc! a- b- c- d-", "standby standby standby")

		ab.miss()
		s.leave(ab)
		s.after(time.Hour, "a+ b+ b-", "standby standby")
	})
}

func TestNoStopWhileOneCannotBeWrittenBackOrStopped(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one, two := s.add("a1", time.Minute), s.add("a2", time.Minute)
		two.prepare.Store(new(func(context.Context) error { return errors.New("bad sector") }))
		s.after(time.Minute+firstRetry, "a1! a2! a1! a2!", "active active")
		if problem := one.Status().Problem; !strings.Contains(problem, "a2: bad sector") {
			s.Errorf("problem: %q", problem)
		}
		two.prepare.Store(nil)
		two.whyNot.Store(new("its method is none"))
		time.Sleep(time.Hour)
		synctest.Wait()
		if status, events := one.Status(), s.events(); status.State != CannotStop || !strings.Contains(status.Problem, "with a2, where its method") ||
			!strings.Contains(events, "a1!") || strings.Contains(events, "a-") {
			s.Errorf("%+v after %s", status, events)
		}
		s.leave(two)
		s.after(time.Hour, "a1! a-", "standby")
	})
}

func TestStopWaitsForEveryBorrowerAndAnyNeedCallsItOff(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one, two := s.add("a1", time.Minute), s.add("a2", time.Second)
		two.Borrow()
		s.after(time.Hour, "", "draining draining")
		// As the write-back of a group does, for a member that has been prepared already.
		two.prepare.Store(new(func(context.Context) error { two.prepare.Store(nil); one.miss(); return nil }))
		two.Release(false)
		s.after(time.Minute-1, "a1! a2!", "active active")
		s.after(time.Hour, "a1! a2! a-", "standby standby")
	})
}

func TestDisksComeAndGo(t *testing.T) {
	onShelf(t, func(s *shelf) {
		one := s.add("a1", time.Minute)
		s.after(time.Hour, "a1! a-", "standby")
		two := s.connect("a2", Settings{Idle: time.Minute}, false)
		two.miss()
		s.after(time.Hour, "a+", "active active") // it can't be prepared yet
		two.prepare.Store(new(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }))
		two.start()
		s.after(time.Hour, "a1! a2!", "draining draining")
		two.end()
		s.after(time.Hour, "", "active active")
		s.leave(two)
		one.prepare.Store(new(func(context.Context) error { time.Sleep(time.Minute); return nil }))
		s.after(time.Second, "a1!", "draining")
		s.add("a3", Never)
		s.after(time.Hour, "", "active active")
		one.spunUp("shared:1")
	})
}

func TestDiskThatGainsADriveJoinsThoseOnIt(t *testing.T) {
	onShelf(t, func(s *shelf) {
		array := s.add("a", time.Minute)
		other := s.add("b", Never)
		array.parts.Store(new("ab"))
		s.after(time.Hour, "", "active active")
		array.parts.Store(new("a"))
		s.after(time.Hour, "a! a-", "standby active")
		other.spunUp("")
	})
}

func TestSleepingDisksAreTakenOverTogether(t *testing.T) {
	onShelf(t, func(s *shelf) {
		s.stopped["a"] = true
		one := s.connect("a1", Settings{Idle: time.Second}, true).start()
		s.connect("a2", Settings{Idle: Never}, true).start()
		s.after(time.Hour, "", "standby standby")
		one.miss()
		late := s.connect("a3", Settings{Idle: time.Second}, true).start()
		s.after(time.Hour, "a+", "active active active")
		late.use()
	})
}

func TestDiskThatWasUpAtATakeoverIsPreparedBeforeItsStop(t *testing.T) {
	onShelf(t, func(s *shelf) {
		s.stopped["b"] = true
		s.connect("ab", Settings{Idle: time.Minute}, true).start()
		s.connect("a", Settings{Idle: time.Minute}, false).start()
		s.after(time.Hour, "a! a-", "standby standby")
	})
}

func TestNoHolderOfASharedDriveEverFindsItStopped(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	onShelf(t, func(s *shelf) {
		for _, name := range []string{"a1", "a2", "ab", "bc", "c", "cd"} {
			s.add(name, 2*time.Second).prepare.Store(new(func(context.Context) error { time.Sleep(time.Second); return nil }))
		}
		var users sync.WaitGroup
		for user := range uint64(12) {
			users.Go(func() {
				// Whole seconds make many things happen at the same instant.
				random, d, demand := rand.New(rand.NewPCG(seed, user)), s.disks[user/2], user%2 == 0
				for range 200 {
					time.Sleep(time.Duration(random.IntN(300)) * time.Second)
					if demand {
						d.Need("miss", 0, 0)
					} else if !d.Borrow() {
						continue
					}
					d.use()
					time.Sleep(time.Duration(random.IntN(4)) * time.Second)
					d.use()
					d.Release(demand)
				}
			})
		}
		users.Wait()
		time.Sleep(time.Hour)
		synctest.Wait()
		for _, d := range s.disks {
			if status := d.Status(); status.State != Standby || status.SpinUps[ReasonOutside] > 0 || status.SpinUps[ReasonShared] == 0 {
				s.Errorf("%s: %+v", d.name, status)
			}
		}
		if slices.Contains(slices.Collect(maps.Values(s.stopped)), false) {
			s.Errorf("stopped: %v", s.stopped)
		}
	})
}
