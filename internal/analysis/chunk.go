package analysis

import (
	"cmp"
	"slices"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/policy"
)

// Classes counts requests by the most recent earlier request that shares a sector with them.
type Classes struct {
	ReadAfterRead   int64 `json:"rar"`
	ReadAfterWrite  int64 `json:"raw"`
	ReadNoConflict  int64 `json:"read_no_conflict"`
	WriteAfterRead  int64 `json:"war"`
	WriteAfterWrite int64 `json:"waw"`
	WriteNoConflict int64 `json:"write_no_conflict"`
}

func (c *Classes) count(op trace.Op, earlier stamp) {
	afterRead, afterWrite, alone := &c.ReadAfterRead, &c.ReadAfterWrite, &c.ReadNoConflict
	if op == trace.Write {
		afterRead, afterWrite, alone = &c.WriteAfterRead, &c.WriteAfterWrite, &c.WriteNoConflict
	}
	switch {
	case earlier == 0:
		*alone++
	case earlier.op() == trace.Write:
		*afterWrite++
	default:
		*afterRead++
	}
}

func (c *Classes) reads() int64 { return c.ReadAfterRead + c.ReadAfterWrite + c.ReadNoConflict }

func (c *Classes) list() []int64 {
	return []int64{c.ReadAfterRead, c.ReadAfterWrite, c.ReadNoConflict, c.WriteAfterRead, c.WriteAfterWrite, c.WriteNoConflict}
}

// RunBytes sums the bytes of requests by the size of the run that they merge into.
type RunBytes struct {
	UpTo16KiB  int64 `json:"up_to_16kib"`
	UpTo64KiB  int64 `json:"up_to_64kib"`
	UpTo256KiB int64 `json:"up_to_256kib"`
	UpTo1MiB   int64 `json:"up_to_1mib"`
	Longer     int64 `json:"longer"`
}

func (r *RunBytes) count(runSize, bytes int64) {
	switch {
	case runSize <= 16*units.KiB:
		r.UpTo16KiB += bytes
	case runSize <= 64*units.KiB:
		r.UpTo64KiB += bytes
	case runSize <= policy.RandomRunBytes:
		r.UpTo256KiB += bytes
	case runSize <= units.MiB:
		r.UpTo1MiB += bytes
	default:
		r.Longer += bytes
	}
}

func (r *RunBytes) sequential() int64 { return r.UpTo1MiB + r.Longer }
func (r *RunBytes) total() int64      { return r.UpTo16KiB + r.UpTo64KiB + r.UpTo256KiB + r.sequential() }

func (r *RunBytes) list() []int64 {
	return []int64{r.UpTo16KiB, r.UpTo64KiB, r.UpTo256KiB, r.UpTo1MiB, r.Longer}
}

// Verdict is what a cache should do with a stretch of requests.
type Verdict struct {
	ReadAhead string `json:"read_ahead"` // "long" if it is sequential, "off" if random
	Priority  string `json:"priority"`   // "up" if reads come back, else "down"
}

// verdicts lists all four.
var verdicts = [...]Verdict{{"long", "up"}, {"long", "down"}, {"off", "up"}, {"off", "down"}}

// judge applies the rule that the daemon applies to its running counts.
func judge(runs RunBytes, classes Classes) Verdict {
	verdict := Verdict{"long", "down"}
	if policy.Random(runs.total(), runs.sequential()) {
		verdict.ReadAhead = "off"
	}
	if policy.Reused(int(classes.reads()), int(classes.ReadAfterRead)) {
		verdict.Priority = "up"
	}
	return verdict
}

// Chunk is a stretch of consecutive requests.
type Chunk struct {
	StartSeconds    float64  `json:"start_seconds"`
	Requests        int64    `json:"requests"`
	WorkingSetBytes int64    `json:"working_set_bytes"`
	RunBytes        RunBytes `json:"run_bytes"`
	Classes         Classes  `json:"classes"`
	Verdict
}

type span struct{ start, end int64 }

// mergeRuns joins spans that lie within gap of each other, in whatever order they came. A run's size
// is what it covers, so that one block read many times does not pass for a long run.
func mergeRuns(spans []span, gap int64, visit func(runSize, bytes int64)) {
	slices.SortFunc(spans, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for len(spans) > 0 {
		var covered, bytes int64
		end := spans[0].start
		for len(spans) > 0 && spans[0].start <= end+gap {
			next := spans[0]
			covered += max(next.end-max(next.start, end), 0)
			bytes += next.end - next.start
			end, spans = max(end, next.end), spans[1:]
		}
		visit(covered, bytes)
	}
}
