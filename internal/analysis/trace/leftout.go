package trace

// omission is a reason to leave a line out, as its note words it.
type omission string

const (
	noOperation omission = "Rows without an operation"
	noDisk      omission = "Rows that name no disk, such as polls of an empty drive,"
	headings    omission = "Repeated headers and their titles"
	remarks     omission = "Lines that are no request"
)

// tally is how many lines were left out for one reason.
type tally struct {
	why              omission
	count, firstLine int64
}

func (c *collector) leaveOut(why omission, firstLine, count int64) {
	for i := range c.leftOut {
		if c.leftOut[i].why == why {
			c.leftOut[i].count += count
			return
		}
	}
	c.leftOut = append(c.leftOut, tally{why, count, firstLine})
}

func (c *collector) noteLeftOut() {
	if c.info.Skipped > 0 {
		c.note("%d flushes, discards or requests without data are left out.", c.info.Skipped)
	}
	for _, t := range c.leftOut {
		c.note("%s are left out: %d, first at line %d.", t.why, t.count, t.firstLine)
	}
	if c.lost > 0 {
		c.note("The tracer says that it lost %d events, so the trace has holes. Capture again with a larger buffer.", c.lost)
	}
}
