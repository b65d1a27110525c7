package trace

import (
	"errors"
	"time"
)

// clock turns a column of times into nanoseconds from about its first.
type clock struct {
	unit    time.Duration
	mark    byte
	layout  string // for time.Parse; empty if the times are numbers
	started bool
	origin  int64 // in units; subtracted first, as Windows' times overflow in nanoseconds
	latest  int64
	days    int64 // midnights passed, where times have no date
}

var errNotTime = errors.New("is not a time: write a number, or a date like 2024-01-31 12:00:00.5, the same way in every row")

func (c *clock) read(text []byte) (int64, error) {
	var n number
	if c.layout == "" {
		var err error
		if n, err = parseNumber(text, c.mark); errors.Is(err, errNotNumber) {
			return 0, errNotTime
		} else if err != nil {
			return 0, err
		}
	} else {
		instant, err := time.Parse(c.layout, string(text))
		if err != nil {
			return 0, errNotTime
		}
		n = number{instant.Unix(), int64(instant.Nanosecond()) * (fractionScale / 1e9)}
	}
	return c.since(n)
}

func (c *clock) since(n number) (int64, error) {
	if !c.started {
		c.started, c.origin, c.latest = true, n.whole, n.whole
	}
	if lacksDate(c.layout) {
		n.whole = c.acrossMidnight(n.whole)
	}
	n.whole -= c.origin
	nanoseconds, _, err := n.times(int64(c.unit))
	if err != nil {
		return 0, errors.New("is more than 10 years from the first row's, the limit: check it and the unit (--time-unit)")
	}
	return nanoseconds, nil
}

// acrossMidnight takes a step back of more than half a day for the next day.
func (c *clock) acrossMidnight(second int64) int64 {
	const day = 24 * 60 * 60
	if second < c.latest-day/2 {
		c.days++
	}
	c.latest = second
	return second + c.days*day
}

// epochUnit returns the unit in which value is a date between 1990 and 2100, or 0.
func epochUnit(value int64) time.Duration {
	const from, to, windowsEpoch = 631_152_000, 4_102_444_800, 11_644_473_600
	if second := value/1e7 - windowsEpoch; second >= from && second < to {
		return 100 * time.Nanosecond
	}
	for _, unit := range []time.Duration{time.Second, time.Millisecond, time.Microsecond, time.Nanosecond} {
		if second := value / int64(time.Second/unit); second >= from && second < to {
			return unit
		}
	}
	return 0
}
