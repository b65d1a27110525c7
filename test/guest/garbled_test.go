//go:build guest

package guest

import "testing"

func TestGarbled(t *testing.T) {
	m := New(t)
	undisturbed := func(t *testing.T) {
		if sent := m.Sent(t, 1, "garbled.asleep", "garbled.found"); sent.Wakers() > 0 {
			t.Errorf("a loss sent the sleeping disk %+v", sent)
		}
	}
	m.Scenarios("garbled.sh", Scenario{"garbled_ext4", undisturbed}, Scenario{Name: "garbled_xfs_encrypted"}, Scenario{Name: "garbled_btrfs"})
}
