// Package units reads and writes sizes and times as people type them.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes. It serves as a flag and as a configuration value.
type Size int64

// Binary multiples.
const (
	KiB = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

var (
	sizePattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*(?:([kmgtp])(i?b?)|b|bytes?)?$`)
	timePattern = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*([a-zµ]+)\s*`)
)

// ParseSize reads 100G, 100 GiB, 1.5t or 4096. As in dd and LVM, G and GiB are binary and GB is decimal.
// A comma is refused: it separates thousands for some people and decimals for others.
func ParseSize(text string) (Size, error) {
	match := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write one like 512MiB, 100G or 1.5T, with a point for decimals", text)
	}
	value, err := strconv.ParseFloat(match[1], 64)
	if match[2] != "" {
		base := 1024.0
		if match[3] == "b" {
			base = 1000
		}
		value *= math.Pow(base, float64(1+strings.Index("kmgtp", match[2])))
	}
	if err != nil || value >= 1<<62 {
		return 0, fmt.Errorf("%q is too large a size", text)
	}
	return Size(math.Round(value)), nil
}

// String rounds the size for people to read.
func (s Size) String() string {
	if s < 0 {
		return "-" + humanize.IBytes(uint64(-s))
	}
	return humanize.IBytes(uint64(s))
}

// Set implements pflag.Value.
func (s *Size) Set(text string) (err error) {
	*s, err = ParseSize(text)
	return err
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// Duration is a length of time. It serves as a flag and as a configuration value.
type Duration time.Duration

const day = 24 * time.Hour

var timeUnits = map[string]time.Duration{
	"us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond, "msec": time.Millisecond,
	"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
	"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hrs": time.Hour, "hour": time.Hour, "hours": time.Hour,
	"d": day, "day": day, "days": day, "w": 7 * day, "week": 7 * day, "weeks": 7 * day,
}

// ParseDuration reads 90s, 10min, 1h30m or 2 days. A bare number other than 0 is refused, as
// hdparm, hd-idle and systemd each take it in another unit.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.ToLower(strings.TrimSpace(text))
	if rest == "0" {
		return 0, nil
	}
	total := 0.0
	for {
		match := timePattern.FindStringSubmatch(rest)
		if match == nil || timeUnits[match[2]] == 0 {
			return 0, fmt.Errorf("%q is not a time: write a number and a unit, like 90s, 10min or 1.5h", text)
		}
		value, err := strconv.ParseFloat(match[1], 64)
		total += value * float64(timeUnits[match[2]])
		if err != nil || total >= 1<<62 {
			return 0, fmt.Errorf("%q is too long a time", text)
		}
		if rest = rest[len(match[0]):]; rest == "" {
			return time.Duration(math.Round(total)), nil
		}
	}
}

// String gives the two largest units, as in 1h 30min.
func (d Duration) String() string {
	length := time.Duration(d)
	pair := func(major time.Duration, majorName string, minor time.Duration, minorName string) string {
		text := fmt.Sprintf("%d%s", length/major, majorName)
		if rest := length % major / minor; rest != 0 {
			text += fmt.Sprintf(" %d%s", rest, minorName)
		}
		return text
	}
	switch {
	case length >= 2*day:
		return pair(day, "d", time.Hour, "h")
	case length >= time.Hour:
		return pair(time.Hour, "h", time.Minute, "min")
	case length >= time.Minute:
		return pair(time.Minute, "min", time.Second, "s")
	case length >= 10*time.Second:
		return length.Truncate(time.Second).String()
	default:
		return length.Round(time.Millisecond).String()
	}
}

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	length, err := ParseDuration(text)
	*d = Duration(length)
	return err
}

// Type implements pflag.Value.
func (*Duration) Type() string { return "time" }
