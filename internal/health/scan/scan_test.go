package scan

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/calibrate"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/simdrive"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

var (
	gibibytes = flag.Int64("gib", 16, "size of the simulated drive")
	seeds     = flag.Uint64("seeds", 1, "how many seeds to try")
)

const sector = simdrive.SectorSize

// memory is a diskmodel.Store.
type memory map[string][]byte

func (m memory) Get(name string) ([]byte, error)     { return m[name], nil }
func (m memory) Put(name string, value []byte) error { m[name] = value; return nil }

func newDrive(t *testing.T, spec simdrive.Spec, seed uint64, gibibytes int64) (*simdrive.Drive, *diskmodel.Model) {
	spec.Capacity = gibibytes * units.GiB
	drive := simdrive.New(spec, seed)
	result, err := calibrate.Drive(t.Context(), drive, calibrate.Quick, seed, func(int64, int64) {})
	if err != nil {
		t.Fatal(err)
	}
	return drive, &result.Model
}

// plant makes 50 sectors slow and 5 unreadable. They include the disk's ends and close neighbours.
func plant(drive *simdrive.Drive, seed uint64, leastTurns int) (want []Finding) {
	random := rand.New(rand.NewPCG(seed, 2))
	offsets := []int64{0, drive.Size() - sector}
	for len(offsets) < 53 {
		offsets = append(offsets, random.Int64N(drive.Size()/sector)*sector)
	}
	offsets = slices.Insert(offsets, 2, offsets[10]+3*sector, offsets[52]+20*sector)
	for i, offset := range offsets {
		if i < 50 {
			drive.PlantSlow(offset, leastTurns+i%6)
			want = append(want, Finding{Extent{offset, sector}, Slow, 0})
		} else {
			drive.PlantUnreadable(offset)
			want = append(want, Finding{Extent{offset, sector}, Unreadable, 0})
		}
	}
	return want
}

func checkFindings(t *testing.T, got, want []Finding) {
	t.Helper()
	has := func(list []Finding, f Finding) bool {
		return slices.ContainsFunc(list, func(g Finding) bool { return g.Extent == f.Extent && g.Kind == f.Kind })
	}
	for _, f := range want {
		if !has(got, f) {
			t.Errorf("missed %+v", f)
		}
	}
	for _, f := range got {
		if !has(want, f) {
			t.Errorf("false report %+v", f)
		}
	}
}

// disturb reads at random until stopped: steadily with a mean pause, and in bursts of eight readers.
func disturb(drive *simdrive.Drive, seed uint64, pause time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var readers sync.WaitGroup
	for reader := range uint64(9) {
		readers.Go(func() {
			random, buffer := rand.New(rand.NewPCG(seed, reader)), make([]byte, sector)
			for time.Sleep(time.Duration(reader+1) * time.Microsecond); ctx.Err() == nil; {
				if reader == 0 {
					time.Sleep(time.Duration(random.ExpFloat64() * float64(pause)))
				} else if time.Now().Unix()%60 >= 3 {
					// Readers that woke at one instant would run in any order, and the seed would not fix the outcome.
					time.Sleep(time.Until(time.Now().Truncate(time.Minute).Add(time.Minute + time.Duration(reader)*time.Microsecond)))
				}
				_, _ = drive.ReadAt(buffer, random.Int64N(drive.Size()/sector)*sector)
			}
		})
	}
	return func() { cancel(); readers.Wait() }
}

func TestFindsPlantedSectorsAndNoOthers(t *testing.T) {
	racetest.Skip(t)
	cases := []struct {
		name       string
		leastTurns int
		pause      time.Duration
		model      bool
	}{
		{"quiet", 1, 0, true},
		{"noisy", 2, 100 * time.Millisecond, true},
		{"uncalibrated", 2, 0, false},
	}
	for _, spec := range simdrive.PaperDrives() {
		for _, c := range cases {
			for seed := range *seeds {
				t.Run(fmt.Sprintf("%s/%s/seed=%d", spec.Name, c.name, seed), func(t *testing.T) {
					synctest.Test(t, func(t *testing.T) {
						drive, model := newDrive(t, spec, seed, *gibibytes)
						want := plant(drive, seed, c.leastTurns)
						if c.pause > 0 {
							defer disturb(drive, seed, c.pause)()
						}
						if !c.model {
							model = nil
						}
						state := NewState(drive.Size(), time.Now())
						if err := Run(t.Context(), drive, state, Options{SectorSize: sector, Model: model, Seed: seed}); err != nil {
							t.Fatal(err)
						}
						checkFindings(t, state.Findings, want)
						t.Logf("took %v, noise %.1f ms", units.Duration(state.Finished.Sub(state.Started)), state.NoiseMs)
					})
				})
			}
		}
	}
}

func TestSaturatedHealthyDiskGetsNoReport(t *testing.T) {
	racetest.Skip(t)
	for seed := range *seeds {
		synctest.Test(t, func(t *testing.T) {
			drive, model := newDrive(t, simdrive.PaperDrives()[1], seed, 4)
			defer disturb(drive, seed, 5*time.Millisecond)()
			state := NewState(drive.Size(), time.Now())
			if err := Run(t.Context(), drive, state, Options{SectorSize: sector, Model: model, Seed: seed}); err != nil {
				t.Fatal(err)
			}
			checkFindings(t, state.Findings, nil)
			t.Logf("took %v", units.Duration(state.Finished.Sub(state.Started)))
			if state.NoiseMs < 5 {
				t.Errorf("seed %d: noise is %.1f ms, so the report would not say that the disk was busy", seed, state.NoiseMs)
			}
		})
	}
}

func TestResumesFromWhatWasSaved(t *testing.T) {
	racetest.Skip(t)
	synctest.Test(t, func(t *testing.T) {
		drive, model := newDrive(t, simdrive.PaperDrives()[0], 1, *gibibytes)
		want, store := plant(drive, 1, 2), memory{}
		options := Options{SectorSize: sector, Model: model, Save: func(s *State) {
			if err := Save(store, "disk", s); err != nil {
				t.Error(err)
			}
		}}
		for runs := 1; runs < 100; runs++ {
			saved, err := Load(store, "disk")
			if err != nil {
				t.Fatal(err)
			}
			state := saved.Next(drive.Size(), false, time.Now())
			ctx, cancel := context.WithTimeout(t.Context(), 47*time.Second)
			options.Seed = uint64(runs)
			err = Run(ctx, drive, state, options)
			cancel()
			if err == nil {
				if checkFindings(t, state.Findings, want); runs < 5 {
					t.Errorf("only %d runs, so little was resumed", runs)
				}
				return
			}
			if !errors.Is(err, context.DeadlineExceeded) {
				t.Fatal(err)
			}
		}
		t.Fatal("the scan never ended")
	})
}

// faulty is a device with no seek, whose reads go through a function.
type faulty func(Extent) error

func (f faulty) ReadAt(p []byte, offset int64) (int, error) {
	time.Sleep(100 * time.Microsecond)
	return len(p), f(Extent{offset, int64(len(p))})
}

func scanAll(t *testing.T, disk io.ReaderAt, size int64) (state *State, err error) {
	synctest.Test(t, func(t *testing.T) {
		state = NewState(size, time.Now())
		err = Run(t.Context(), disk, state, Options{SectorSize: 512})
	})
	return state, err
}

func TestReportsExactExtents(t *testing.T) {
	const size = 64*units.MiB + 4608
	want := []Finding{
		{Extent{512, 512}, Unreadable, 0},
		{Extent{3*units.MiB - 1024, 70 * units.KiB}, Unreadable, 0},
		{Extent{size - 512, 512}, Unreadable, 0},
		{Extent{9*units.MiB - 8192, 200 * units.KiB}, Slow, 0},
		{Extent{20 * units.MiB, 2 * units.MiB}, Slow, 0},
	}
	state, err := scanAll(t, faulty(func(read Extent) error {
		if read.Offset%512 != 0 || read.Length%512 != 0 || read.End() > size {
			return syscall.EINVAL
		}
		for _, f := range want {
			if f.overlaps(read) && f.Kind == Unreadable {
				return syscall.ENODATA
			} else if f.overlaps(read) {
				time.Sleep(100 * time.Millisecond)
			}
		}
		return nil
	}), size)
	if err != nil {
		t.Fatal(err)
	}
	checkFindings(t, state.Findings, want)
}

func TestOneFailureIsNoBadSector(t *testing.T) {
	reads := 0
	state, err := scanAll(t, faulty(func(Extent) error {
		if reads++; reads == 10 {
			return syscall.EIO
		}
		return nil
	}), 64*units.MiB)
	if err != nil || len(state.Findings) > 0 || !state.Done() {
		t.Errorf("got %v, %+v", err, state.Findings)
	}
}

func TestVanishedDiskIsNoBadSector(t *testing.T) {
	for _, errno := range []error{syscall.EIO, syscall.ENODEV} {
		reads := 0
		state, err := scanAll(t, faulty(func(Extent) error {
			if reads++; reads > 10 {
				return errno
			}
			return nil
		}), units.GiB)
		if err == nil || len(state.Findings) > 0 || state.Done() || state.Position != 10*chunkSize {
			t.Errorf("%v: got %v at %d with %+v", errno, err, state.Position, state.Findings)
		}
	}
}

func TestGivesUpOnAFailingDisk(t *testing.T) {
	racetest.Skip(t)
	state, err := scanAll(t, faulty(func(read Extent) error {
		if read.Offset < 64*units.MiB && (read.Offset%(16*blockSize) == 0) {
			return syscall.EIO
		}
		return nil
	}), 4*units.GiB)
	if !errors.Is(err, errTooManyFindings) || len(state.Findings) != maxFindings {
		t.Errorf("got %v with %d findings", err, len(state.Findings))
	}
}

func TestEarlierFindingsStandUntilRevisited(t *testing.T) {
	state := NewState(units.GiB, time.Now())
	state.record(Finding{Extent{100 * units.MiB, 3 * sector}, Unreadable, 0})
	state.Position, state.Finished = state.Size, time.Now()
	state = state.Next(units.GiB, false, time.Now())
	state.Repaired(Extent{100*units.MiB + sector, sector})
	checkFindings(t, state.Known(), []Finding{
		{Extent{100 * units.MiB, sector}, Unreadable, 0},
		{Extent{100*units.MiB + 2*sector, sector}, Unreadable, 0},
	})
	state.Position = 200 * units.MiB
	checkFindings(t, state.Known(), nil)
}

func FuzzLoad(f *testing.F) {
	store := memory{}
	state := NewState(4*units.MiB, time.Time{})
	state.Suspects = []*Suspect{{Extent: Extent{0, chunkSize}, Score: startScore}}
	if err := Save(store, "disk", state); err != nil {
		f.Fatal(err)
	}
	f.Add(strings.ReplaceAll(string(store[storePrefix+"disk"]), `{"bytes":0,"ms":0}`, "{}"))
	f.Fuzz(func(t *testing.T, text string) {
		saved, _ := Load(memory{storePrefix + "disk": []byte(text)}, "disk")
		state := saved.Next(4*units.MiB, false, time.Now())
		synctest.Test(t, func(t *testing.T) {
			if err := Run(t.Context(), faulty(func(Extent) error { return nil }), state, Options{SectorSize: 512}); err != nil {
				t.Error(err)
			}
		})
	})
}
