// Package tracetest gives tests real and generated traces.
package tracetest

import (
	"cmp"
	"errors"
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
	return open(t, filepath.Join(folder, name))
}

// Generate makes a trace of count requests, as if 'record' had saved them.
func Generate(t testing.TB, count int, request func(i int) trace.Request) *trace.Reader {
	t.Helper()
	file, err := os.Create(filepath.Join(t.TempDir(), "generated.csv"))
	if err != nil {
		t.Fatal(err)
	}
	writer := trace.NewWriter(file)
	for i := range count {
		_ = writer.Write(request(i)) // an error recurs in Flush
	}
	if err := errors.Join(writer.Flush(), file.Close()); err != nil {
		t.Fatal(err)
	}
	return open(t, file.Name())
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

func open(t testing.TB, path string) *trace.Reader {
	t.Helper()
	reader, err := trace.Open(t.Context(), path, trace.Options{})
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
