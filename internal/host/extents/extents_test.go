package extents

import (
	"encoding/binary"
	"fmt"
	"testing"

	"github.com/ssdcached/ssdcached/internal/host/device"
)

var volumes = []*layer{{volume: "a"}, {volume: "b"}, {volume: "c"}, {volume: "d"}}

func resolved(s segment, offset, length int64) string {
	places := Places{}
	(&layer{segments: []segment{s}}).resolve(offset, length, places)
	return fmt.Sprint(places)
}

func TestMapperTargets(t *testing.T) {
	lower := map[string]*layer{"8:0": volumes[0], "8:16": volumes[1]}
	for _, c := range []struct{ kind, parameters, want string }{
		{"linear", "8:16 4", "map[b:[{2560 2048}]]"},
		{"crypt", "aes-xts-plain64 :64:logon:key 0 8:0 8 1 allow_discards", "map[a:[{4608 2048}]]"},
		{"striped", "2 2 8:0 0 8:16 2", "map[a:[{512 1024}] b:[{1024 1024}]]"},
		{"thin", "253:2 1", ""},
		{"linear", "9:9 0", ""},
		{"striped", "2 0 8:0 0 8:16 0", ""},
	} {
		s, ok := parseTarget(device.Target{Start: 1024, Length: 8192, Type: c.kind, Parameters: []byte(c.parameters)}, lower)
		if ok != (c.want != "") || ok && resolved(s, 1536, 2048) != c.want {
			t.Errorf("%s %s: %v, %v; want %s", c.kind, c.parameters, ok, s, c.want)
		}
	}
}

func chunk(flags uint64, stripes int) []byte {
	le, item := binary.LittleEndian, make([]byte, chunkHead+stripes*stripeSize)
	le.PutUint64(item, 1000)
	le.PutUint64(item[16:], 10)
	le.PutUint64(item[24:], flags)
	le.PutUint16(item[44:], uint16(stripes))
	for n := range stripes {
		le.PutUint64(item[chunkHead+n*stripeSize:], uint64(n))
		le.PutUint64(item[chunkHead+n*stripeSize+8:], 100)
	}
	return item
}

func deviceOf(id uint64) (*layer, error) { return volumes[id%4], nil }

func TestBtrfsProfiles(t *testing.T) {
	const raid1 = 1 << 4
	for _, c := range []struct {
		flags   uint64
		stripes int
		want    string
	}{
		{0, 1, "map[a:[{115 20}]]"},
		{dup, 2, "map[a:[{115 20}]]"},
		{raid1, 2, "map[a:[{115 20}] b:[{115 20}]]"},
		{raid0, 2, "map[a:[{110 10}] b:[{105 10}]]"},
		{raid10, 4, "map[a:[{110 10}] b:[{110 10}] c:[{105 10}] d:[{105 10}]]"},
		{raid5, 3, "map[b:[{105 15}] c:[{110 5}]]"},
		{raid6, 4, "map[b:[{105 15}] c:[{110 5}]]"},
	} {
		s, _, err := parseChunk(5000, chunk(c.flags, c.stripes), deviceOf)
		if err != nil || resolved(s, 5015, 20) != c.want {
			t.Errorf("flags %#x: %s, %v; want %s", c.flags, resolved(s, 5015, 20), err, c.want)
		}
	}
}

func FuzzChunk(f *testing.F) {
	f.Add(chunk(raid5, 3))
	f.Add(chunk(raid10, 1))
	f.Fuzz(func(t *testing.T, item []byte) {
		if s, _, err := parseChunk(0, item, deviceOf); err == nil && s.length > 0 && resolved(s, 0, 100) == "map[]" {
			t.Errorf("%+v leads nowhere", s)
		}
	})
}

func FuzzTarget(f *testing.F) {
	f.Add("striped", "2 2 8:0 0 8:0 2")
	f.Add("crypt", "a b 0 8:0 1")
	f.Fuzz(func(t *testing.T, kind, parameters string) {
		s, ok := parseTarget(device.Target{Length: 4096, Type: kind, Parameters: []byte(parameters)}, map[string]*layer{"8:0": volumes[0]})
		if ok && resolved(s, 0, 4096) == "map[]" {
			t.Errorf("%+v leads nowhere", s)
		}
	})
}
