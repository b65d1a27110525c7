package trace

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// DateOrder says which day 01/02/2024 is. The zero value has it told from the other dates.
type DateOrder string

// The orders.
const (
	DayFirst   DateOrder = "day-first"
	MonthFirst DateOrder = "month-first"
)

// ParseDateOrder reads day-first or month-first.
func ParseDateOrder(text string) (DateOrder, error) {
	if order := DateOrder(strings.ToLower(text)); order == DayFirst || order == MonthFirst {
		return order, nil
	}
	return "", errors.New("give day-first or month-first")
}

const timeOfDay = "15:04:05"

var (
	// Dates that mean one day wherever they are written. Those with points have the day first.
	plainDates = []string{
		"2006-1-2", "2006/1/2", "2006.1.2", "2.1.2006", "2 Jan 2006", "2 January 2006", "2-Jan-2006", "2/Jan/2006",
		"Jan 2, 2006", "January 2, 2006", "Jan 2 2006", "Mon, 2 Jan 2006",
	}
	orderedDates = map[DateOrder][]string{DayFirst: {"2/1/2006", "2-1-2006"}, MonthFirst: {"1/2/2006", "1-2-2006"}}
	timesOfDay   = []string{timeOfDay, "3:04:05 PM", "3:04:05 pm", "3:04:05PM"}
	zones        = []string{"", "Z07:00", "Z0700", "Z07", " Z07:00", " Z0700", " UTC", " GMT"}

	yearLast = regexp.MustCompile(`^(\d\d?)[/-](\d\d?)[/-]\d{4}\b`)
)

// timeLayoutOf returns the layout in which time.Parse reads text, or "".
func timeLayoutOf(text []byte, order DateOrder) string {
	layouts := append([]string{time.ANSIC}, timesOfDay...)
	for _, date := range append(orderedDates[order], plainDates...) {
		for _, between := range []string{" ", "T", ", ", ":"} {
			for _, clock := range timesOfDay {
				for _, zone := range zones {
					layouts = append(layouts, date+between+clock+zone)
				}
			}
		}
	}
	for _, layout := range layouts {
		if _, err := time.Parse(layout, string(text)); err == nil {
			return layout
		}
	}
	return ""
}

func lacksDate(layout string) bool { return layout != "" && !strings.Contains(layout, "2006") }

// orderShownBy returns the order that a date must have, if any, and whether the order changes its day.
func orderShownBy(cell []byte) (order DateOrder, matters bool) {
	match := yearLast.FindSubmatch(cell)
	if match == nil {
		return "", false
	}
	first, _ := strconv.Atoi(string(match[1]))
	second, _ := strconv.Atoi(string(match[2]))
	switch {
	case first > 12:
		order = DayFirst
	case second > 12:
		order = MonthFirst
	}
	return order, first != second
}

// lateOrderError says that the dates' order showed only past the sample, so the input must be read again.
type lateOrderError struct{ order DateOrder }

func (e lateOrderError) Error() string {
	return fmt.Sprintf("the first dates could have the day or the month first, and a pipe cannot be read twice: give --date-order %s, which fits the later ones", e.order)
}

// inferDateOrder looks for a date that can be read only one way, if need be to the end of the input.
func (c *collector) inferDateOrder(l *layout, rows []sampleRow, rest *lines) (DateOrder, error) {
	if c.options.DateOrder != "" || !yearLast.Match(l.timeCell(rows[0].cells)) {
		return c.options.DateOrder, nil
	}
	var ambiguous error
	look := func(row line, cells [][]byte) DateOrder {
		order, matters := orderShownBy(l.timeCell(cells))
		if matters && ambiguous == nil {
			ambiguous = row.wrap(fmt.Errorf("the date in %s could have the day or the month first, and no other row tells: "+
				"give --date-order day-first or --date-order month-first", quote(l.timeCell(cells))))
		}
		return order
	}
	for _, row := range rows {
		if order := look(row.line, row.cells); order != "" {
			return order, nil
		}
	}
	more := false
	for row, ok := rest.scan(); ok; row, ok = rest.scan() {
		if more = true; c.ctx.Err() != nil {
			return "", errInterrupted
		}
		if order := look(row, splitCells(nil, row.text, l.separator)); order != "" {
			return "", lateOrderError{order}
		}
	}
	if err := cmp.Or(rest.err(), ambiguous); err != nil {
		return "", err
	}
	// Every date is like 03/03/2025, so either order serves.
	if more {
		return "", lateOrderError{DayFirst}
	}
	return DayFirst, nil
}
