package trace

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// The kernel's trace file, 'trace-cmd report' and 'perf script' differ in what comes before the time.
// The second form is that of ftrace's blk tracer.
//
//	rsync-1300 [001] ..... 100.250000: block_rq_issue: 8,16 R 65536 () 5000008 + 128 [rsync]
//	rsync-1300 [001] ..... 100.250000: 8,16 D R 5000008 + 128 [rsync]
var ftraceEvent = regexp.MustCompile(`\d\S*: +(?:(?:block:)?block_\w+: |\d+,\d+ +[A-Z] )|^# tracer: `)

var ftraceStages = map[string]stage{
	"block_bio_queue": queued, "block_getrq": allocated, "block_io_start": allocated, "block_rq_insert": inserted,
	"block_rq_issue": issued, "block_rq_requeue": requeued, "block_rq_complete": completed, "block_bio_complete": completed,
}

func isFtrace(sample []line) bool {
	return slices.ContainsFunc(sample, func(l line) bool { return ftraceEvent.Match(plainSpaces(l.text)) })
}

func (c *collector) readFtrace(text *lines, sample []line) error {
	c.info.Format = "ftrace"
	times := clock{unit: time.Second}
	return text.each(sample, func(row []byte) error {
		row = fromTerminal(row)
		cells := bytes.Fields(row)
		for i := 1; i < len(cells) && cells[0][0] != '#'; i++ {
			name := bytes.TrimSuffix(bytes.TrimPrefix(cells[i], []byte("block:")), []byte(":"))
			if step, known := ftraceStages[string(name)]; known {
				return c.addFtraceEvent(step, &times, cells[i-1], cells[i+1:])
			}
			if i+1 < len(cells) && isDevice(cells[i]) && isDigit(cells[i-1][0]) && bytes.HasSuffix(cells[i-1], []byte(":")) {
				if step := strings.Index(stageLetters, string(cells[i+1])); step > 0 && len(cells[i+1]) == 1 {
					return c.addFtraceEvent(stage(step), &times, cells[i-1], slices.Delete(cells[i:], 1, 2))
				}
			}
		}
		switch {
		case ftraceEvent.Match(row): // another step in a request's life, such as a plug or a merge
		case blkparseExtent.Match(row):
			return fmt.Errorf("%s names no event such as block_rq_issue: mend or remove the line", quote(row))
		default:
			c.remark(row, text.current)
		}
		return nil
	})
}

// addFtraceEvent takes the device, the operation, and then fields that vary with the event and the kernel.
func (c *collector) addFtraceEvent(step stage, times *clock, when []byte, fields [][]byte) (err error) {
	if len(fields) > 0 && !isDevice(fields[0]) {
		return errors.New("the event does not start with a device number like 8,0: mend the line, or print the trace without raw fields")
	}
	if len(fields) < 3 || !bytes.HasSuffix(fields[len(fields)-1], []byte("]")) {
		return errEventCut
	}
	r := record{stage: step}
	when = bytes.TrimSuffix(when, []byte(":"))
	if times.mark = markOf(when); bytes.IndexByte(when, times.mark) < 0 {
		return fmt.Errorf("the time %s is not in seconds: capture with trace_clock set to local or mono, and without latency-format", quote(when))
	}
	if r.time, err = times.read(when); err != nil {
		return fmt.Errorf("the time %s %w", quote(when), err)
	}
	if r.disk, err = c.diskNumber(fields[0]); err != nil {
		return err
	}
	does, ok := parseAction(fields[1])
	if !ok {
		return fmt.Errorf("%s is no operation that the kernel prints", quote(fields[1]))
	}
	plus := slices.IndexFunc(fields, func(field []byte) bool { return string(field) == "+" })
	if plus < 0 {
		return c.addEvent(r, does, 0, 0)
	}
	return c.addExtent(r, does, fields[plus-1], fields[plus+1])
}
