// Package tracetest gives tests real and generated traces.
package tracetest

import (
	"cmp"
	"errors"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
)

// Real lists the traces from real machines.
var Real = []string{
	"msr-rsrch_1.csv.gz", "msr-wdev_1.csv.gz", "msr-web_0-first100k.csv.gz",
	"linux-mysql.load.gz", "linux-webserver-2.load.gz", "windows-shared-server.load.gz",
	"financial-mini.spc", "blkparse-sample.txt", "sample.blktrace.0", "fio-v3-randomwrite.iolog", "atlas10k.trace",
}

// Open opens one of Real. It skips the test if they are neither beside the checkout nor in $SSDCACHED_TRACES.
func Open(t testing.TB, name string) *trace.Reader {
	t.Helper()
	_, source, _, _ := runtime.Caller(0)
	folder := cmp.Or(os.Getenv("SSDCACHED_TRACES"), filepath.Join(filepath.Dir(source), "../../../../../shared/traces"))
	if _, err := os.Stat(folder); err != nil {
		t.Skip("no real traces: set SSDCACHED_TRACES to their folder")
	}
	reader, err := trace.Open(t.Context(), filepath.Join(folder, name), trace.Options{})
	return closeLater(t, reader, err)
}

// Generate makes a trace of count requests.
func Generate(t testing.TB, count int, request func(i int) trace.Request) *trace.Reader {
	t.Helper()
	reader, err := trace.FromRequests(sequence(count, request))
	return closeLater(t, reader, err)
}

// Scattered returns the requests that cost most to follow: of mixed sizes, all over 4 TiB, a third of them writes.
func Scattered() func(i int) trace.Request {
	random := rand.New(rand.NewPCG(1, 2))
	return func(i int) trace.Request {
		return trace.Request{
			Time: time.Duration(i) * time.Millisecond, Offset: random.Int64N(1<<30) << 12, Length: 4096 << random.IntN(9),
			Op: trace.Op(random.IntN(3) / 2),
		}
	}
}

func sequence(count int, request func(i int) trace.Request) iter.Seq[trace.Request] {
	return func(yield func(trace.Request) bool) {
		for i := 0; i < count && yield(request(i)); i++ {
		}
	}
}

func closeLater(t testing.TB, reader *trace.Reader, err error) *trace.Reader {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := errors.Join(reader.Err(), reader.Close()); err != nil {
			t.Error(err)
		}
	})
	return reader
}
