package identity

import "testing"

// The cache is in its fifth session, and remembers two before.
var running, stopped = Life{Mark{5, 50, false}, []Token{40, 30}}, Life{Mark{5, 50, true}, []Token{40, 30}}

func TestACacheIsBehindARecordThatItNeverPassed(t *testing.T) {
	for recorded, passed := range map[Mark][2]bool{ // while running, and once stopped
		{}:             {true, true},
		{5, 50, false}: {true, true},
		{5, 50, true}:  {false, true},
		{4, 40, true}:  {true, true},
		{2, 20, true}:  {true, true},
		{4, 41, true}:  {false, false},
		{5, 51, false}: {false, false},
		{6, 60, false}: {false, false},
	} {
		for i, life := range []Life{running, stopped} {
			for n := range 12 {
				c := Cache{ID: Sign(n / 4), Life: life, Recorded: recorded, MayBeDirty: n&1 != 0, Needed: n&2 != 0}
				want := CacheRuling{Behind, !c.Needed}
				if c.ID == NoSign || c.ID == Matches && passed[i] {
					want = CacheRuling{Latest, true}
				} else if c.MayBeDirty {
					want = CacheRuling{BehindLoss, false}
				}
				if got := c.Judge(); got != want {
					t.Errorf("%+v: got %+v, want %+v", c, got, want)
				}
			}
		}
	}
}

func TestACheckpointIsKnownByItsToken(t *testing.T) {
	for found, want := range map[Save]CheckpointRuling{
		{7, 2}: {false, true}, {7, 3}: {true, true}, {7, 4}: {true, true},
		{6, 8}: {}, {6, 9}: {true, false}, {6, 10}: {},
		{5, 3}: {}, {}: {},
	} {
		if got := (Checkpoint{Found: found, Own: Save{7, 3}, Inherited: Save{6, 9}}).Judge(); got != want {
			t.Errorf("%+v: got %+v", found, got)
		}
	}
	if (Checkpoint{Own: Save{7, 0}}).Judge().Completes {
		t.Error("no checkpoint passes for an inherited one")
	}
}

func TestAHandoverLogIsKnownByItsSession(t *testing.T) {
	const ok, on, lost = NothingOwed, Continues, WritesLost
	for _, c := range []struct {
		used    bool
		session Token
		want    [3]HandoverRuling // after a kill at work, after one with the journal idle, and after a stop
	}{
		{false, 0, [3]HandoverRuling{lost, lost, ok}},
		{true, 0, [3]HandoverRuling{ok, ok, ok}},
		{true, 50, [3]HandoverRuling{on, on, on}},
		{true, 40, [3]HandoverRuling{lost, ok, ok}},
		{true, 30, [3]HandoverRuling{lost, lost, ok}},
		{true, 60, [3]HandoverRuling{lost, lost, lost}},
	} {
		for i, life := range []Life{running, running, stopped} {
			if got := (Handover{c.used, c.session, life, i > 0}).Judge(); got != c.want[i] {
				t.Errorf("%+v, in case %d: got %d", c, i, got)
			}
		}
	}
}
