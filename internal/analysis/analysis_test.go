package analysis

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

func analyze(t testing.TB, reader *trace.Reader) *Result {
	t.Helper()
	result, err := Analyze(reader, Options{MergeGap: DefaultMergeGap})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

// checkSectorBySector counts again with a cell for every sector, which holds the number of its last request.
func checkSectorBySector(t *testing.T, reader *trace.Reader) {
	const pageSectors = 64
	pages := map[int64]*[pageSectors]int32{}
	sets := map[int64]bool{}
	ops := []string{"none"}
	counts := map[[2]string]int64{}
	var sectors, lastChunkSectors int64
	lastChunk := int32((reader.Info().Requests - 1) / DefaultChunk * DefaultChunk)
	for r := range reader.All() {
		number, latest := int32(len(ops)), int32(0)
		var page *[pageSectors]int32
		for sector := r.Offset / 512; sector*512 < r.Offset+r.Length; sector++ {
			if page == nil || sector%pageSectors == 0 {
				if page = pages[sector/pageSectors]; page == nil {
					page = new([pageSectors]int32)
					pages[sector/pageSectors], sets[sector/2048] = page, true
				}
			}
			before := page[sector%pageSectors]
			if before == 0 {
				sectors++
			}
			if number > lastChunk && before <= lastChunk {
				lastChunkSectors++
			}
			latest, page[sector%pageSectors] = max(latest, before), number
		}
		counts[[2]string{r.Op.String(), ops[latest]}]++
		ops = append(ops, r.Op.String())
	}
	want := Classes{
		ReadAfterRead: counts[[2]string{"read", "read"}], ReadAfterWrite: counts[[2]string{"read", "write"}],
		ReadNoConflict: counts[[2]string{"read", "none"}], WriteAfterRead: counts[[2]string{"write", "read"}],
		WriteAfterWrite: counts[[2]string{"write", "write"}], WriteNoConflict: counts[[2]string{"write", "none"}],
	}
	got := analyze(t, reader)
	if got.Classes != want {
		t.Errorf("got %+v, want %+v", got.Classes, want)
	}
	gotSizes := [3]int64{got.WorkingSetBytes, got.FootprintBytes, got.Chunks[len(got.Chunks)-1].WorkingSetBytes}
	if want := [3]int64{sectors * 512, int64(len(sets)) * units.MiB, lastChunkSectors * 512}; gotSizes != want {
		t.Errorf("working set, footprint and the last chunk's working set: got %v, want %v", gotSizes, want)
	}
}

func TestRealTracesMatchANaiveCount(t *testing.T) {
	racetest.Skip(t)
	for _, name := range tracetest.Real {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			checkSectorBySector(t, tracetest.Open(t, name))
		})
	}
}

func TestCrowdedUnalignedRequestsMatchANaiveCount(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	checkSectorBySector(t, tracetest.Generate(t, 30_500, func(int) trace.Request {
		length := 1 + random.Int64N(4096)
		if random.IntN(500) == 0 {
			length *= 256
		}
		// Around the border between two regions.
		return trace.Request{Offset: units.GiB - 8*units.MiB + random.Int64N(16*units.MiB), Length: length, Op: trace.Op(random.IntN(2))}
	}))
}

func TestVerdicts(t *testing.T) {
	const block = 4096
	for name, c := range map[string]struct {
		offset func(i int64) int64
		want   Verdict
	}{
		"a file read in a loop":        {func(i int64) int64 { return i % 1500 * block }, Verdict{"long", "up"}},
		"a backup":                     {func(i int64) int64 { return i * block }, Verdict{"long", "down"}},
		"four backups, interleaved":    {func(i int64) int64 { return i%4*units.GiB + i/4*block }, Verdict{"long", "down"}},
		"a scan that skips blocks":     {func(i int64) int64 { return i * 3 * block }, Verdict{"long", "down"}},
		"lookups in a hot index":       {func(i int64) int64 { return i * 37 % 200 * units.MiB }, Verdict{"off", "up"}},
		"one block again and again":    {func(int64) int64 { return 0 }, Verdict{"off", "up"}},
		"lookups that never come back": {func(i int64) int64 { return i * 7919 % 100_003 * units.MiB }, Verdict{"off", "down"}},
		"runs of just 256 KiB":         {func(i int64) int64 { return i/64*units.GiB + i%64*block }, Verdict{"off", "down"}},
		"runs of 260 KiB":              {func(i int64) int64 { return i/65*units.GiB + i%65*block }, Verdict{"long", "down"}},
		"just half in short runs":      {func(i int64) int64 { return i%2*i*units.GiB + i/2*block }, Verdict{"off", "down"}},
	} {
		got := analyze(t, tracetest.Generate(t, 8000, func(i int) trace.Request { return trace.Request{Offset: c.offset(int64(i)), Length: block} }))
		if got.Verdict != c.want {
			t.Errorf("%s: got %v, want %v", name, got.Verdicts, c.want)
		}
	}
}

func TestGapsBetweenReadsSpanWrites(t *testing.T) {
	// A write every 30 s for an hour, and one read 20 minutes in.
	got := analyze(t, tracetest.Generate(t, 121, func(i int) trace.Request {
		r := trace.Request{Time: time.Duration(i) * 30 * time.Second, Length: 512, Op: trace.Write}
		if i == 40 {
			r.Op = trace.Read
		}
		return r
	}))
	if got.IdleGaps.Classes[2] != (GapClass{10, 120, 3600}) || got.ReadGaps.Classes[4] != (GapClass{600, 2, 3600}) || got.ReadGaps.LongestSeconds != 2400 {
		t.Errorf("got %+v and %+v", got.IdleGaps, got.ReadGaps)
	}
}

func BenchmarkTenMillionScatteredRequests(b *testing.B) {
	reader := tracetest.Generate(b, 10_000_000, tracetest.Scattered())
	for b.Loop() {
		analyze(b, reader)
	}
}
