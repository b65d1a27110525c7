package journal

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"
)

func TestTrimsTakeOnlyTheRoomThatIsLeft(t *testing.T) {
	var trims []Trim
	for i := int64(3000); i > 0; i-- {
		trims = append(trims, Trim{i << 32, i<<32 + i<<20})
	}
	bare := len((&VolumeState{Watched: Watched{Stamp: Stamp{Value: "v"}}}).Append(nil)) - 1
	for taken, least := range map[int]int{1: 400, 3000: 100, MaxRecord - bare: 0} {
		state := VolumeState{Watched: Watched{Stamp: Stamp{Value: strings.Repeat("v", taken)}}}
		state.FitTrims(trims)
		record := state.Append(nil)
		var back VolumeState
		if err := back.Decode(record); err != nil || len(record) > MaxRecord || back.Stamp != state.Stamp {
			t.Fatalf("beside %d bytes the record takes %d, and reads back with the error %v", taken, len(record), err)
		}
		if slices.Reverse(back.Trims); len(back.Trims) < least || !slices.Equal(back.Trims, trims[:len(back.Trims)]) {
			t.Errorf("beside %d bytes it kept %d trims; want the first %d or more", taken, len(back.Trims), least)
		}
	}
}

func FuzzTrims(f *testing.F) {
	f.Add([]byte{1, 2, 0x80, 1, 3})
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f, 1})
	f.Fuzz(func(t *testing.T, packed []byte) {
		var trims, again Trims
		if text, _ := json.Marshal(packed); trims.UnmarshalJSON(text) != nil {
			return
		}
		var last int64
		for _, trim := range trims {
			if trim.Start < last || trim.End < trim.Start || trim.End > MaxDisk {
				t.Fatalf("%v follows %d", trim, last)
			}
			last = trim.End
		}
		if text, _ := trims.MarshalJSON(); again.UnmarshalJSON(text) != nil || !slices.Equal(trims, again) {
			t.Fatalf("%v came back as %v", trims, again)
		}
	})
}
