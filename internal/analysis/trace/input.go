package trace

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/term"

	"github.com/ssdcached/ssdcached/internal/base/textfile"
)

const (
	bufferSize    = 64 << 10
	maxZstdWindow = 128 << 20 // what zstd --long and --ultra use unless told more
)

var perCPUName = regexp.MustCompile(`^(.+)\.blktrace\.\d+(\.gz|\.zst)?$`)

func (c *collector) readPath(path string) error {
	if path == "-" {
		if term.IsTerminal(int(os.Stdin.Fd())) {
			return errors.New("it is a terminal: pipe a trace in, or name a file")
		}
		input := interruptible(c.ctx, os.Stdin)
		defer input.Close()
		return c.readStream(&meter{source: input, report: c.options.Progress})
	}
	paths, err := captureFiles(path)
	if err != nil {
		return err
	}
	counted := &meter{report: c.options.Progress}
	for _, path := range paths {
		if status, err := os.Stat(path); err == nil {
			counted.total += status.Size()
		}
	}
	if len(paths) == 1 {
		return c.readFile(paths[0], counted)
	}
	c.note("Read the capture's %d files, one for each CPU.", len(paths))
	for _, path := range paths {
		// An idle CPU leaves an empty file.
		if err := c.readFile(path, counted); err != nil && !errors.Is(err, errEmpty) {
			return fmt.Errorf("%s: %w", filepath.Base(path), err)
		}
	}
	return nil
}

func (c *collector) readFile(path string, counted *meter) error {
	file, err := os.Open(path)
	if pathError, ok := errors.AsType[*fs.PathError](err); ok {
		return pathError.Err
	}
	defer file.Close()
	counted.source = file
	if status, err := file.Stat(); err != nil || !status.Mode().IsRegular() {
		input := interruptible(c.ctx, file)
		defer input.Close()
		counted.source = input
	}
	return c.readStream(counted)
}

// captureFiles returns every per-CPU file of the blktrace capture that path names by one of its files,
// by their common stem or by their directory. Any other path stands for itself.
func captureFiles(path string) ([]string, error) {
	directory, stem := filepath.Dir(path), strings.TrimSuffix(filepath.Base(path), ".blktrace")
	status, err := os.Stat(path)
	match := perCPUName.FindStringSubmatch(filepath.Base(path))
	switch {
	case err == nil && status.IsDir():
		directory, stem = path, ""
	case err == nil && match != nil:
		stem = match[1]
	case err == nil || match != nil:
		return []string{path}, nil
	}
	entries, _ := os.ReadDir(directory) // a file can be readable where its directory is not
	var paths []string
	seen := map[string]bool{} // a file and its compressed copy count once
	for _, entry := range entries {
		if match := perCPUName.FindStringSubmatch(entry.Name()); match != nil && (stem == "" || match[1] == stem) {
			if plain := strings.TrimSuffix(entry.Name(), match[2]); !seen[plain] {
				seen[plain] = true
				paths = append(paths, filepath.Join(directory, entry.Name()))
			}
		}
	}
	switch {
	case len(paths) == 0 && stem == "":
		return nil, errors.New("it is a directory without blktrace files (NAME.blktrace.N): name a trace file")
	case len(paths) == 0 || len(paths) == 1 && match != nil:
		return []string{path}, nil
	}
	return paths, nil
}

var errEmpty = errors.New("the file is empty")

// foreign lists files that get mistaken for a trace, by their first bytes.
var foreign = []struct{ magic, advice string }{
	{"PK\x03\x04", "it is a zip archive or a workbook: unpack it, or export the sheet as CSV"},
	{"\xd0\xcf\x11\xe0", "it is an Excel workbook: export the sheet as CSV"},
	{"\xfd7zXZ\x00", "it is compressed with xz: pipe it in, as in 'xzcat FILE | ssdcached analyze -'"},
	{"BZh", "it is compressed with bzip2: pipe it in, as in 'bzcat FILE | ssdcached analyze -'"},
}

func (c *collector) readStream(source io.Reader) error {
	input := bufio.NewReaderSize(source, bufferSize)
	magic, err := input.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		unpacked, err := gzip.NewReader(input)
		if err != nil {
			return damaged(err)
		}
		input = bufio.NewReaderSize(unpacker{unpacked}, bufferSize)
	case string(magic) == "\x28\xb5\x2f\xfd" || string(magic) == "\x50\x2a\x4d\x18": // pzstd starts with a skippable frame
		unpacked, err := zstd.NewReader(input, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
		if err != nil {
			return damaged(err)
		}
		defer unpacked.Close()
		input = bufio.NewReaderSize(unpacker{unpacked}, bufferSize)
	}
	return c.readPlain(input)
}

func (c *collector) readPlain(input *bufio.Reader) error {
	const tarMagicAt = 257
	head, err := input.Peek(512)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return err
	case len(head) == 0:
		return errEmpty
	case blktraceOrder(head) != nil:
		return c.readBlktrace(input, blktraceOrder(head))
	case len(head) == 512 && bytes.HasPrefix(head[tarMagicAt:], []byte("ustar")):
		return errors.New("it is a tar archive: unpack it and name the trace inside")
	}
	for _, kind := range foreign {
		if bytes.HasPrefix(head, []byte(kind.magic)) {
			return errors.New(kind.advice)
		}
	}
	text := newLines(textfile.NewReader(input))
	sample, err := text.sample()
	switch {
	case err != nil:
		return err
	case len(sample) == 0:
		return errEmpty
	case fioVersion(sample) != 0:
		return c.readFio(text, sample, fioVersion(sample))
	case isFtrace(sample):
		return c.readFtrace(text, sample)
	case len(c.options.Columns) == 0 && isBiosnoop(sample):
		return c.readBiosnoop(text, sample)
	case isBlkparse(sample):
		return c.readBlkparse(text, sample)
	}
	return c.readTable(text, sample)
}

// unpacker explains a decompressor's errors to the user.
type unpacker struct{ io.Reader }

func (u unpacker) Read(p []byte) (int, error) {
	n, err := u.Reader.Read(p)
	if err != nil && err != io.EOF && !errors.Is(err, errInterrupted) { //nolint:errorlint // only a bare EOF is a clean end
		err = damaged(err)
	}
	return n, err
}

func damaged(cause error) error {
	return fmt.Errorf("the compressed data is damaged or cut short (%s): copy the file again", cause.Error())
}

// meter reports how much of the input is read.
type meter struct {
	source      io.Reader
	done, total int64
	report      func(done, total int64)
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.source.Read(p)
	if m.done += int64(n); m.report != nil {
		m.report(m.done, m.total)
	}
	return n, err
}

// interruptible reads a pipe in the background, so that ctx can end a read that would wait for ever.
func interruptible(ctx context.Context, source io.Reader) io.ReadCloser {
	reader, writer := io.Pipe()
	stop := context.AfterFunc(ctx, func() { writer.CloseWithError(errInterrupted) })
	go func() {
		defer stop()
		_, err := io.Copy(writer, source)
		writer.CloseWithError(err)
	}()
	return reader
}
