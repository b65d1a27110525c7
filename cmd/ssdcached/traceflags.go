package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/progress"
)

// traceHelp ends the help of each command that reads a trace.
const traceHelp = `TRACE is a file, or - for standard input, plain or compressed with gzip or zstd. Its format is told
from its content: MSR, blkreplay, SPC, DiskSim, blkparse, blktrace, ftrace, biosnoop, fio iolog, the
output of 'record', or any table whose header names time, operation, offset and size.`

// addTraceFlags adds the flags that say what a trace's content cannot.
func addTraceFlags(cmd *cobra.Command) *trace.Options {
	options := new(trace.Options)
	flags := cmd.Flags()
	flags.StringVar(&options.Disk, "disk", "", "use only the trace's disk of this `name` (default: all, taken as one)")
	flags.Func("columns", "a table's `columns` by name or number, as in time=ts,op=2,offset=lba,size=4; also disk, service, meta",
		func(text string) error { return setColumns(options, text) })
	flags.Func("ops", "a table's `words` for a read and a write, as in 0,1", func(text string) error {
		read, write, _ := strings.Cut(text, ",")
		read, write = strings.TrimSpace(read), strings.TrimSpace(write)
		if read == "" || write == "" || strings.EqualFold(read, write) || strings.Contains(write, ",") {
			return errors.New("give two different words, the read's first, as in 0,1")
		}
		options.Ops = []string{read, write}
		return nil
	})
	flags.Func("time-unit", "`unit` of a table's times: days, h, min, s, ms, us, 100ns or ns", parseInto(&options.TimeUnit, trace.ParseTimeUnit))
	flags.Func("service-unit", "`unit` of a table's service times", parseInto(&options.ServiceUnit, trace.ParseTimeUnit))
	flags.Func("offset-unit", "`unit` of a table's offsets: bytes, sectors, or a size such as 4KiB", parseInto(&options.OffsetUnit, trace.ParseSizeUnit))
	flags.Func("size-unit", "`unit` of a table's sizes", parseInto(&options.SizeUnit, trace.ParseSizeUnit))
	flags.Func("decimal-mark", "a table's decimal `mark`: point or comma", parseInto(&options.DecimalMark, parseDecimalMark))
	flags.Func("date-order", "the `order` in a table's dates such as 01/02/2024: day-first or month-first", parseInto(&options.DateOrder, trace.ParseDateOrder))
	return options
}

func parseInto[T any](target *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		*target, err = parse(text)
		return err
	}
}

func parseDecimalMark(text string) (byte, error) {
	switch strings.ToLower(text) {
	case "point", ".":
		return '.', nil
	case "comma", ",":
		return ',', nil
	}
	return 0, errors.New("give point or comma")
}

func setColumns(options *trace.Options, text string) error {
	if options.Columns == nil {
		options.Columns = map[string]string{}
	}
	for pair := range strings.SplitSeq(text, ",") {
		role, column, _ := strings.Cut(pair, "=")
		role, column = strings.ToLower(strings.TrimSpace(role)), strings.TrimSpace(column)
		if column == "" {
			return fmt.Errorf("%q names no column: write it like time=ts or time=1", pair)
		}
		if err := trace.CheckRole(role); err != nil {
			return err
		}
		options.Columns[role] = column
	}
	return nil
}

// openTrace reads a trace with a progress bar, and prints what was assumed about it.
func openTrace(cmd *cobra.Command, path string, options *trace.Options) (*trace.Reader, error) {
	var bar *progress.Bar
	withBar := *options
	withBar.Progress = func(done, total int64) {
		if bar == nil && total > 0 {
			bar = progress.Start(cmd.ErrOrStderr(), "Reading")
		}
		bar.Update(done, total)
	}
	reader, err := trace.Open(cmd.Context(), path, withBar)
	bar.Stop()
	if err != nil {
		return nil, err
	}
	for _, note := range reader.Info().Notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "Note:", note)
	}
	return reader, nil
}

// traceName leaves out the directory, which a page that is passed on should not give away.
func traceName(reader *trace.Reader) string { return filepath.Base(reader.Info().Name) }
