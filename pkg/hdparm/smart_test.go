package hdparm

import (
	"errors"
	"slices"
	"testing"
)

func TestCommandBytesOfSMART(t *testing.T) {
	d, sent := scripted(reply{data: make([]byte, ataSectorSize)}, reply{data: make([]byte, ataSectorSize)}, reply{data: make([]byte, 16)})
	if _, _, err := d.Attributes(ATA16); err != nil {
		t.Error(err)
	}
	if _, err := d.Statistics(7); !errors.Is(err, errShortAnswer) {
		t.Errorf("part of a sector gave the error %v", err)
	}
	want := []string{
		"85 08 0e 00 d0 00 01 00 00 00 4f 00 c2 40 b0 00", "85 08 0e 00 d1 00 01 00 00 00 4f 00 c2 40 b0 00", "85 09 0e 00 00 00 01 00 04 00 07 00 00 40 2f 00",
	}
	if !slices.Equal(*sent, want) {
		t.Errorf("sent %q", *sent)
	}
}
