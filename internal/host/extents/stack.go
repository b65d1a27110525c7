package extents

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
)

// stack follows block devices down to the volumes.
type stack struct {
	volumeOf  func(sysfs.Node) string
	encrypted *bool
}

func (s stack) layerOf(node sysfs.Node) (*layer, error) {
	if name := s.volumeOf(node); name != "" {
		return &layer{volume: name}, nil
	}
	switch {
	case !slices.ContainsFunc(node.Stack(), func(n sysfs.Node) bool { return s.volumeOf(n) != "" }):
		return new(layer), nil
	case node.IsPartition():
		whole, err := s.layerOf(node.Whole())
		return &layer{segments: []segment{linear(0, node.Size(), leg{whole, node.Start()})}}, err
	case node.Has("dm"):
		return s.mapped(node)
	}
	return nil, fmt.Errorf("the layout of %s: %w", node.DevPath(), errors.ErrUnsupported)
}

func (s stack) mapped(node sysfs.Node) (_ *layer, err error) {
	lower := map[string]*layer{}
	for _, n := range node.Lower() {
		if lower[n.Attr("dev")], err = s.layerOf(n); err != nil {
			return nil, err
		}
	}
	*s.encrypted = *s.encrypted || strings.HasPrefix(node.Attr("dm/uuid"), "CRYPT-")
	l := new(layer)
	return l, device.MapperTable(node, func(target device.Target) error {
		segment, ok := parseTarget(target, lower)
		if !ok {
			return fmt.Errorf("the %s target of %s: %w", target.Type, node.DevPath(), errors.ErrUnsupported)
		}
		l.segments, *s.encrypted = append(l.segments, segment), *s.encrypted || target.Type == "crypt"
		return nil
	})
}

// parseTarget reads a line of a table, as in the kernel's Documentation/admin-guide/device-mapper. It copies no key.
func parseTarget(t device.Target, lower map[string]*layer) (s segment, ok bool) {
	fields := bytes.Fields(t.Parameters)
	sectors := func(field []byte) int64 {
		n, err := strconv.ParseUint(string(field), 10, 52)
		ok = ok && err == nil
		return int64(n) * sysfs.SectorSize
	}
	s, ok = linear(t.Start, t.Length), true
	switch {
	case t.Type == "linear" && len(fields) == 2:
	case t.Type == "crypt" && len(fields) >= 5: // cipher, key, IV offset, and after the leg any options
		fields = fields[3:5]
	case t.Type == "striped" && len(fields) >= 4 && len(fields)%2 == 0: // the number of legs, and the stripe
		s.stripe, fields = sectors(fields[1]), fields[2:]
	default:
		return s, false
	}
	for pair := range slices.Chunk(fields, 2) {
		below := lower[string(pair[0])]
		s.legs = append(s.legs, leg{below, sectors(pair[1])})
		ok = ok && below != nil
	}
	s.width, s.copies = len(s.legs), 1
	return s, ok && s.stripe > 0
}
