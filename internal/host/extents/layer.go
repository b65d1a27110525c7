package extents

import "sort"

// layer is an address space: a volume, or what is built on other layers.
type layer struct {
	volume   string
	segments []segment // in order, and none for a volume. What they leave out is on no volume
}

// segment deals its bytes out to its legs in stripes. A plain segment or a mirror has one stripe.
type segment struct {
	start, length int64
	stripe        int64
	width, copies int  // a row has width stripes of data, each on so many legs
	rotates       bool // each row begins one leg further on, as parity takes the others
	legs          []leg
}

type leg struct {
	below  *layer
	offset int64
}

func linear(start, length int64, copies ...leg) segment {
	return segment{start: start, length: length, stripe: length, width: 1, copies: len(copies), legs: copies}
}

func (l *layer) resolve(offset, length int64, to Places) {
	if l.volume != "" {
		to.extend(l.volume, offset, length)
		return
	}
	first := sort.Search(len(l.segments), func(i int) bool { return l.segments[i].start+l.segments[i].length > offset })
	for _, s := range l.segments[first:] {
		if s.start >= offset+length {
			return
		}
		s.resolve(max(offset-s.start, 0), min(offset+length-s.start, s.length), to)
	}
}

func (s segment) resolve(from, end int64, to Places) {
	for from < end {
		number, within := from/s.stripe, from%s.stripe
		row, first := number/int64(s.width), int(number%int64(s.width))*s.copies
		if s.rotates {
			first = (first + int(row%int64(len(s.legs)))) % len(s.legs)
		}
		length := min(s.stripe-within, end-from)
		for _, leg := range s.legs[first:][:s.copies] {
			leg.below.resolve(leg.offset+row*s.stripe+within, length, to)
		}
		from += length
	}
}
