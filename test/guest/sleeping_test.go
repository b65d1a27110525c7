//go:build guest

package guest

import "testing"

func TestSleeping(t *testing.T) {
	m := New(t, "DISKS=3")
	untouched := func(t *testing.T, disk int, from, to string) {
		t.Helper()
		if sent := m.Sent(t, disk, from, to); sent.Wakers() > 0 {
			t.Errorf("sleeping disk %d was sent %+v", disk, sent)
		}
	}
	m.Scenarios("sleeping.sh",
		Scenario{"small_server", func(t *testing.T) {
			if m.Sent(t, 1, "start", "asleep").Standbys == 0 {
				t.Error("the disk was not put to sleep")
			}
			untouched(t, 1, "asleep", "ticked")
			if sent := m.Sent(t, 1, "ticked", "missed"); sent.Reads == 0 || sent.Standbys == 0 {
				t.Errorf("a miss should wake the disk, which should then sleep again: %+v", sent)
			}
		}},
		Scenario{"browsing_and_a_film", func(t *testing.T) {
			untouched(t, 1, "warmed", "browsed")
			if sent := m.Sent(t, 1, "browsed", "watched"); sent.Reads == 0 || sent.Bursts > 3 || sent.Standbys == 0 {
				t.Errorf("the film should be read in one to three bursts, with the disk stopped between: %+v", sent)
			}
		}},
		Scenario{"three_disks", func(t *testing.T) {
			if m.Sent(t, 1, "loading", "loaded").Writes == 0 {
				t.Error("the first disk was not under load")
			}
			untouched(t, 2, "loading", "loaded")
			untouched(t, 3, "loading", "loaded")
		}},
		Scenario{Name: "stopped_sas_disk"})
}
