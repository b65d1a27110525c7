package extents

import "testing"

func TestEachPlaceLeadsBackToItsAddressAndNoOtherDoes(t *testing.T) {
	const raid1, start, length = 1 << 4, 5000, 1000
	partition := func(id uint64) (*layer, error) {
		return &layer{segments: []segment{linear(0, 2000, leg{volumes[id], 7})}}, nil
	}
	for flags, stripes := range map[uint64]int{0: 1, dup: 2, raid1: 2, raid0: 2, raid10: 4, raid5: 3, raid6: 4} {
		s, _, err := parseChunk(start, chunk(flags, stripes), partition)
		if err != nil {
			t.Fatal(err)
		}
		type place struct {
			volume string
			offset int64
		}
		m, addresses := Map{top: &layer{segments: []segment{s}}}, map[place]int64{}
		for address := int64(start); address < start+length; address++ {
			places := Places{}
			m.top.resolve(address, 1, places)
			for volume, ranges := range places {
				addresses[place{volume, ranges[0].Offset}] = address
			}
		}
		for _, v := range volumes {
			for offset := range int64(2100) {
				want, has := addresses[place{v.volume, offset}]
				if got, found := m.Address(v.volume, offset); found != has || got != want {
					t.Fatalf("flags %#x: %d of %s is at %d, %v; want %d, %v", flags, offset, v.volume, got, found, want, has)
				}
			}
		}
	}
}
