// Package analysis describes a workload: how sequential it is, how much of it comes back, when it
// pauses and how much data it uses.
//
// It follows Kaga, Ishikawa and Hosogi, "Analysis Method of HDD Access Pattern for Cache Algorithm
// Design", who cut a trace into chunks and give each a verdict on read-ahead and on cache priority.
package analysis

import (
	"fmt"
	"slices"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

// Defaults and limits of Options.
const (
	DefaultChunk    = 1000
	DefaultMergeGap = 16 * units.KiB
	MaxChunk        = 10_000_000
	MaxChunks       = 200_000

	usualChunks = 20_000 // the default chunk grows to keep to this many
	timeSlices  = 240
)

// Options say how to cut and merge.
type Options struct {
	Chunk    int64 // requests in a chunk; 0 for DefaultChunk, or more in a very long trace
	MergeGap int64 // requests at most this many bytes apart are one run
	// Progress, if set, is told how many requests are done.
	Progress func(done, total int64)
}

// Result describes a trace.
type Result struct {
	Format          string  `json:"format"`
	Requests        int64   `json:"requests"`
	Reads           int64   `json:"reads"`
	Writes          int64   `json:"writes"`
	ReadBytes       int64   `json:"read_bytes"`
	WriteBytes      int64   `json:"write_bytes"`
	DurationSeconds float64 `json:"duration_seconds"`

	Classes  Classes  `json:"classes"`
	RunBytes RunBytes `json:"run_bytes"`
	// Verdict is the one that most requests got.
	Verdict  Verdict                     `json:"verdict"`
	Verdicts [len(verdicts)]VerdictCount `json:"verdicts"`

	// WorkingSetBytes counts each sector that was used once. FootprintBytes does so for each 1 MiB set.
	WorkingSetBytes int64 `json:"working_set_bytes"`
	FootprintBytes  int64 `json:"footprint_bytes"`

	IdleGaps Gaps `json:"idle_gaps"`
	// ReadGaps are the pauses that remain for a disk whose writes a cache absorbs.
	ReadGaps Gaps `json:"read_gaps"`

	ChunkRequests int64   `json:"chunk_requests"`
	MergeGapBytes int64   `json:"merge_gap_bytes"`
	Chunks        []Chunk `json:"chunks"`

	slices [timeSlices]timeSlice
}

// VerdictCount says how much of a trace got one verdict.
type VerdictCount struct {
	Verdict
	Chunks   int64 `json:"chunks"`
	Requests int64 `json:"requests"`
}

// timeSlice is an equal share of the trace's duration.
type timeSlice struct {
	bytes                 [2]int64 // by trace.Op
	workingSet, footprint int64    // up to its end; 0 if it has no request
}

type analyzer struct {
	*Result
	used  coverage
	done  int64
	chunk Chunk
	spans []span
}

// Analyze reads a trace once.
func Analyze(reader *trace.Reader, options Options) (*Result, error) {
	info := reader.Info()
	if options.Chunk == 0 {
		options.Chunk = DefaultChunk * (1 + (info.Requests-1)/(DefaultChunk*usualChunks))
	}
	if least := (info.Requests + MaxChunks - 1) / MaxChunks; options.Chunk < least {
		return nil, fmt.Errorf("that makes more than %d chunks, the limit: give --chunk %d or more", MaxChunks, least)
	}
	a := analyzer{used: coverage{regions: map[int64]region{}}, Result: &Result{
		Format: info.Format, Requests: info.Requests, Reads: info.Reads, Writes: info.Writes,
		ReadBytes: info.ReadBytes, WriteBytes: info.WriteBytes, DurationSeconds: info.Duration.Seconds(),
		IdleGaps: newGaps(), ReadGaps: newGaps(), ChunkRequests: options.Chunk, MergeGapBytes: options.MergeGap,
	}}
	for r := range reader.All() {
		a.add(r)
		if a.chunk.Requests == options.Chunk || a.done == info.Requests {
			a.endChunk()
		}
		if a.done%(1<<16) == 0 && options.Progress != nil {
			options.Progress(a.done, info.Requests)
		}
	}
	if err := reader.Err(); err != nil {
		return nil, err
	}
	a.ReadGaps.end(info.Duration)
	a.countVerdicts()
	return a.Result, nil
}

func (a *analyzer) add(r trace.Request) {
	start, end := r.Offset/trace.SectorSize, (r.Offset+r.Length+trace.SectorSize-1)/trace.SectorSize
	found := a.used.use(start, end, stampOf(a.done, r.Op), stampOf(a.done-a.chunk.Requests, trace.Read))
	a.Classes.count(r.Op, found.latest)
	a.WorkingSetBytes, a.FootprintBytes = a.used.sectors*trace.SectorSize, a.used.sets*units.MiB

	if a.chunk.Requests == 0 {
		a.chunk.StartSeconds = r.Time.Seconds()
	}
	a.chunk.Requests++
	a.chunk.Classes.count(r.Op, found.latest)
	a.chunk.WorkingSetBytes += (end - start - found.recent) * trace.SectorSize
	a.spans = append(a.spans, span{r.Offset, r.Offset + r.Length})

	a.IdleGaps.end(r.Time)
	if r.Op == trace.Read {
		a.ReadGaps.end(r.Time)
	}
	slice := &a.slices[min(int(timeSlices*r.Time.Seconds()/a.plottedSeconds()), timeSlices-1)]
	slice.bytes[r.Op] += r.Length
	slice.workingSet, slice.footprint = a.WorkingSetBytes, a.FootprintBytes
	a.done++
}

// plottedSeconds gives a trace of one instant some width.
func (r *Result) plottedSeconds() float64 { return max(r.DurationSeconds, 0.001) }

func (a *analyzer) endChunk() {
	mergeRuns(a.spans, a.MergeGapBytes, func(runSize, bytes int64) {
		a.chunk.RunBytes.count(runSize, bytes)
		a.RunBytes.count(runSize, bytes)
	})
	a.chunk.Verdict = judge(a.chunk.RunBytes, a.chunk.Classes)
	a.Chunks = append(a.Chunks, a.chunk)
	a.chunk, a.spans = Chunk{}, a.spans[:0]
}

func (r *Result) countVerdicts() {
	for i, verdict := range verdicts {
		r.Verdicts[i].Verdict = verdict
	}
	for _, chunk := range r.Chunks {
		count := &r.Verdicts[slices.Index(verdicts[:], chunk.Verdict)]
		count.Chunks++
		count.Requests += chunk.Requests
	}
	r.Verdict = r.commonest().Verdict
}

func (r *Result) commonest() VerdictCount {
	return slices.MaxFunc(r.Verdicts[:], func(a, b VerdictCount) int { return int(a.Requests - b.Requests) })
}
