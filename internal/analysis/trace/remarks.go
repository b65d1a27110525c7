package trace

import (
	"bytes"
	"regexp"
	"strconv"
)

var (
	// How bcc, libbpf, ftrace, trace-cmd and perf report a full buffer.
	lostEvents = regexp.MustCompile(`(?i)\blost (\d{1,12}) (?:samples|events)|\[(\d{1,12}) events dropped\]`)
	// The head of ftrace's file. What was written and is not in the buffer was overwritten.
	bufferUse = regexp.MustCompile(`entries-in-buffer/entries-written: (\d{1,12})/(\d{1,12})`)
)

// remark takes a line of a tracer's output that is no event.
func (c *collector) remark(text []byte, lineNumber int64) {
	count := func(digits []byte) int64 {
		n, _ := strconv.ParseInt(string(digits), 10, 64)
		return n
	}
	if match := lostEvents.FindSubmatch(text); match != nil {
		c.lost += count(match[1]) + count(match[2])
	} else if match := bufferUse.FindSubmatch(text); match != nil {
		c.lost += max(count(match[2])-count(match[1]), 0)
	} else if text = bytes.TrimSpace(text); len(text) > 0 && text[0] != '#' {
		c.leaveOut(remarks, lineNumber, 1)
	}
}

// fromTerminal undoes what copying from a terminal or a web page does to a tracer's line.
func fromTerminal(text []byte) []byte { return bytes.TrimPrefix(plainSpaces(text), []byte("^C")) }

// markOf returns the decimal mark of a number that a tracer printed, which has no thousands.
func markOf(number []byte) byte {
	if bytes.IndexByte(number, ',') >= 0 {
		return ','
	}
	return '.'
}
