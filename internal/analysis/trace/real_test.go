package trace_test

import (
	"testing"

	"github.com/ssdcached/ssdcached/internal/analysis/trace/tracetest"
)

// The counts are those of wc, awk and blkparse.
func TestRealTraces(t *testing.T) {
	type summary struct {
		format                 string
		requests, reads, timed int64
		disks                  int
	}
	for name, want := range map[string]summary{
		"msr-rsrch_1.csv.gz":       {"MSR", 13780, 42, 13780, 1},
		"linux-mysql.load.gz":      {"blkreplay", 80794, 7187, 0, 1},
		"financial-mini.spc":       {"SPC", 949, 183, 0, 16},
		"blkparse-sample.txt":      {"blkparse", 1695, 1695, 1694, 1},
		"sample.blktrace.0":        {"blktrace", 963, 963, 963, 1},
		"fio-v3-randomwrite.iolog": {"fio iolog", 256, 0, 0, 1},
		"atlas10k.trace":           {"DiskSim", 10000, 6569, 10000, 1},
	} {
		info := tracetest.Open(t, name).Info()
		if got := (summary{info.Format, info.Requests, info.Reads, info.Timed, len(info.Disks)}); got != want {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}
}
