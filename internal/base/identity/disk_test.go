package identity

import (
	"iter"
	"testing"
)

var causes = []Cause{NoCause, HasGrown, Written, NewName, Stranger, HasTwin, Nameless, NoRecord, CutShort, WrongSector, OldCache, "of a later release"}

// everyDisk yields every combination of evidence.
func everyDisk() iter.Seq[Disk] {
	return func(yield func(Disk) bool) {
		for n := 0; ; n++ {
			rest := n
			digit := func(base int) (d int) { d, rest = rest%base, rest/base; return d }
			d := Disk{
				Name: Name(digit(int(OtherName) + 1)), Content: Sign(digit(3)), Twin: digit(2) == 1, Blocks: Sign(digit(3)), Stamp: Sign(digit(3)),
				Size: Size(digit(int(LargerSectors) + 1)), File: digit(2) == 1, Cache: Standing(digit(3)), Dirty: digit(2) == 1, InUse: digit(2) == 1,
				Unanswered: causes[digit(len(causes))].Unanswered(true),
			}
			if rest > 0 || !yield(d) {
				return
			}
		}
	}
}

func everyAnswer() (all []Answer) {
	for n := range 6 {
		all = append(all, Answer{IsTheDisk: n&1 != 0, Keep: Keep(n / 2)})
	}
	return all
}

// is lists the values that a row of the table takes. An empty list takes all.
func is[T comparable](value T, among []T) bool {
	for _, each := range among {
		if each == value {
			return true
		}
	}
	return len(among) == 0
}

type row struct {
	names                  []Name
	content, blocks, stamp []Sign
	want                   Verdict
}

// The table is for a disk of the right size, with dirty data, no twin and no past. The first row that fits counts.
var table = []row{
	{stamp: []Sign{Differs}, want: Changed},
	{stamp: []Sign{Matches}, blocks: []Sign{Differs}, want: Changed},
	{stamp: []Sign{Matches}, want: Same},

	{names: []Name{OtherName}, blocks: []Sign{Matches}, want: Renamed},
	{names: []Name{OtherName}, content: []Sign{Matches}, want: Renamed},
	{names: []Name{OtherName}, want: Another},
	{names: []Name{LostName}, content: []Sign{NoSign, Differs}, blocks: []Sign{Matches}, want: Renamed},
	{names: []Name{LostName}, content: []Sign{NoSign, Differs}, want: Another},

	{blocks: []Sign{Matches}, want: Same},
	{names: []Name{NoName, BridgeName, MovedName}, content: []Sign{Differs}, want: Another},
	{names: []Name{NoName}, content: []Sign{NoSign}, want: CantTell},
	{blocks: []Sign{Differs}, want: Changed},
	{blocks: []Sign{NoSign}, want: CantTell},
}

func plainVerdict(d Disk) Verdict {
	for _, r := range table {
		if is(d.Name, r.names) && is(d.Content, r.content) && is(d.Blocks, r.blocks) && is(d.Stamp, r.stamp) {
			return r.want
		}
	}
	return ""
}

// wanted lays the rest of the evidence over the table.
func wanted(d Disk) (verdict Verdict, served bool) {
	sure := d.Name == OwnName || d.Stamp != NoSign || d.Name == BridgeName && d.Content == Matches
	moved := d.Name == MovedName
	if d.File && d.Size == Larger && d.Stamp == Differs {
		d.Name, d.Stamp = OwnName, NoSign // growth moved the stamp, whose scope still names the file
	}
	verdict = plainVerdict(d)
	if d.Size == Smaller && !sure && d.Blocks != Matches && d.Content == NoSign {
		verdict = Another
	}
	doubted := d.Unanswered != NoCause
	behind := !moved && (d.Cache == BehindLoss || d.Cache == Behind && d.Stamp != Matches)
	switch {
	case d.Unanswered.AboutName():
		return d.Unanswered.Verdict(), false
	case verdict == Renamed || verdict == Another:
		return verdict, false
	case d.Twin || d.Size == Smaller || d.Size == LargerSectors:
		return CantTell, false
	case verdict == Same && !doubted && !behind && d.Size == Larger:
		return Grown, true
	case verdict == Same && !doubted && !behind:
		return Same, true
	case sure && !d.Dirty && !d.InUse && !doubted && (d.Cache != BehindLoss || moved):
		return Changed, true
	case verdict == Changed, !sure && d.Name == NoName && d.Content == NoSign && verdict == CantTell:
		return verdict, false
	case d.Unanswered == Written || d.Unanswered == CutShort:
		return Changed, false
	}
	return CantTell, false
}

func TestEveryCombinationOfEvidence(t *testing.T) {
	seen := map[Verdict]int{}
	for d := range everyDisk() {
		ruling := d.Judge(Answer{})
		verdict, served := wanted(d)
		if ruling.Cause.Verdict() != verdict || ruling.Refused() == served {
			t.Fatalf("%+v gives %+v; want %s, served %t", d, ruling, verdict, served)
		}
		if served && (ruling.Action == Serve) != (verdict == Same || verdict == Grown) {
			t.Fatalf("%+v gives %+v, which keeps the wrong things", d, ruling)
		}
		seen[verdict]++
	}
	if t.Log(seen); len(seen) != 6 {
		t.Error("a verdict is never given")
	}
}

func TestAnAnswerSettlesOnlyWhatItSpeaksOf(t *testing.T) {
	answers := everyAnswer()
	for d := range everyDisk() {
		unasked := d.Judge(Answer{})
		for _, answer := range answers {
			wrong, ruling := "", d.Judge(answer)
			switch {
			case unasked.Action == Serve && ruling != unasked:
				wrong = "changes what becomes of a disk that is the same"
			case ruling.Refused():
			case d.Size == Smaller || d.Size == LargerSectors:
				wrong = "takes a disk that does not fit"
			case unasked.Cause.AboutName() && !answer.IsTheDisk:
				wrong = "takes a device that nobody vouched for"
			case ruling.Action == ForgetAll && (answer.Keep != KeepDisk || d.InUse):
				wrong = "drops dirty data unasked, or under a mount"
			case d.Blocks == Differs && ruling.Action == Serve:
				wrong = "keeps clean data of a changed disk"
			case d.Blocks == Differs && (d.Dirty || d.InUse) && answer.Keep == NotChosen:
				wrong = "goes on over a change"
			}
			if wrong != "" {
				t.Fatalf("%+v with %+v gives %+v, which %s", d, answer, ruling, wrong)
			}
		}
		if d.Size <= Larger && d.Judge(Answer{IsTheDisk: true, Keep: KeepCache}).Refused() {
			t.Fatalf("no answer settles %+v", d)
		}
	}
}

func TestHardwareNames(t *testing.T) {
	own, bridge, shared := Hardware{"a", true, false}, Hardware{"a", true, true}, Hardware{"a", false, true}
	for _, c := range []struct {
		recorded, found Hardware
		want            Name
	}{
		{own, own, OwnName}, {own, bridge, BridgeName}, {own, shared, NoName}, {shared, bridge, NoName}, {Hardware{}, own, NoName},
		{own, Hardware{"b", true, false}, OtherName}, {own, Hardware{}, LostName}, {shared, Hardware{"b", true, false}, NoName},
	} {
		if got := c.recorded.Compare(c.found); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
