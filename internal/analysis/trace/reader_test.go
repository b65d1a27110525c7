package trace

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

func randomRequests(count int) []Request {
	random := rand.New(rand.NewPCG(1, 2))
	requests := make([]Request, count)
	for i := 1; i < count; i++ {
		requests[i] = Request{
			Time: time.Duration(random.IntN(count/4)) * 1234567, Offset: random.Int64N(1 << 45), Length: 1 + random.Int64N(1<<20),
			Op: Op(random.IntN(2)), Meta: random.IntN(2) == 0, Service: time.Duration(random.IntN(1e9)),
		}
	}
	requests[0].Length = 512
	return requests
}

func inTimeOrder(requests []Request) []Request {
	return slices.SortedStableFunc(slices.Values(requests), func(a, b Request) int { return cmp.Compare(a.Time, b.Time) })
}

func written(t *testing.T, requests []Request) string {
	t.Helper()
	var file strings.Builder
	writer := NewWriter(&file)
	for _, r := range requests {
		if err := writer.Write(r); err != nil {
			t.Fatal(err)
		}
		if file.Len() > 0 && !strings.HasSuffix(file.String(), "\n") {
			t.Fatal("part of a row was written")
		}
	}
	if err := writer.Flush(); err != nil {
		t.Fatal(err)
	}
	return file.String()
}

func TestWriterIsReadBack(t *testing.T) {
	requests := randomRequests(5000)
	got, _ := mustRead(t, written(t, requests), Options{})
	expect(t, got, inTimeOrder(requests))
}

func TestShuffledRowsAreSortedThroughAFile(t *testing.T) {
	folder := t.TempDir()
	t.Setenv("TMPDIR", folder)
	requests := randomRequests(5000)
	reader, err := build(t.Context(), "test", Options{}, func(c *collector) error {
		c.spool.runLength = 97
		return c.readStream(strings.NewReader(written(t, requests)))
	})
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	for range 2 {
		expect(t, slices.Collect(reader.All()), inTimeOrder(requests))
	}
	if left, _ := os.ReadDir(folder); reader.spool.file == nil || len(left) > 0 {
		t.Errorf("temporary file %v, left behind %v", reader.spool.file, left)
	}
}

func TestCompressed(t *testing.T) {
	requests := randomRequests(5000)
	for name, compress := range map[string]func(io.Writer) io.WriteCloser{
		"gzip": func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"zstd": func(w io.Writer) io.WriteCloser { packer, _ := zstd.NewWriter(w); return packer },
	} {
		var file bytes.Buffer
		packer := compress(&file)
		if _, err := io.WriteString(packer, written(t, requests)); errors.Join(err, packer.Close()) != nil {
			t.Fatal(err)
		}
		got, _ := mustRead(t, file.String(), Options{})
		expect(t, got, inTimeOrder(requests))
		for _, length := range []int{20, file.Len() * 3 / 4, file.Len() - 1} {
			if _, err := readFrom(bytes.NewReader(file.Bytes()[:length]), Options{}); err == nil || !strings.Contains(err.Error(), "cut short") {
				t.Errorf("%s cut to %d bytes: got %v", name, length, err)
			}
		}
	}
}

func pipeAsStdin(t *testing.T) *os.File {
	t.Helper()
	output, input, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	saved := os.Stdin
	os.Stdin = output
	t.Cleanup(func() { os.Stdin = saved; input.Close(); output.Close() })
	return input
}

func TestPipe(t *testing.T) {
	input := pipeAsStdin(t)
	if _, err := input.WriteString(tablePair); errors.Join(err, input.Close()) != nil {
		t.Fatal(err)
	}
	reader, err := Open(t.Context(), "-", Options{})
	if err != nil {
		t.Fatal(err)
	}
	expect(t, slices.Collect(reader.All()), pair)
}

func TestSilentPipeCanBeInterrupted(t *testing.T) {
	pipeAsStdin(t)
	ctx, cancel := context.WithTimeout(t.Context(), 10*ms)
	defer cancel()
	if _, err := Open(ctx, "-", Options{}); !errors.Is(err, errInterrupted) {
		t.Fatalf("got %v", err)
	}
}

func BenchmarkTenMillionMSRRows(b *testing.B) {
	var text bytes.Buffer
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 10_000_000 {
		fmt.Fprintf(&text, "%d,web,0,%s,%d,%d,%d\n", 128166481075232275+i*10000, Op(i%2), random.Int64N(1<<30)<<12, 4096<<random.IntN(9), random.IntN(1e5))
	}
	path := filepath.Join(b.TempDir(), "long.csv")
	if err := os.WriteFile(path, text.Bytes(), 0o600); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		reader, err := Open(b.Context(), path, Options{})
		if err != nil {
			b.Fatal(err)
		}
		for range reader.All() {
		}
		reader.Close()
	}
}

func readFrom(source io.Reader, options Options) (*Reader, error) {
	return build(context.Background(), "trace", options, func(c *collector) error { return c.readStream(source) })
}

func TestAnInterruptEndsALoopAtTheNextRequest(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	reader, err := build(ctx, "", Options{}, func(c *collector) error { return c.readStream(strings.NewReader(tablePair)) })
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	served := 0
	for range reader.All() {
		served++
		interrupt()
	}
	if served != 1 || !errors.Is(reader.Err(), errInterrupted) {
		t.Errorf("%d requests, and %v", served, reader.Err())
	}
}
