//go:build guest

package guest

import "testing"

func TestSSD(t *testing.T) {
	m := New(t, "MORE_SSDS=1", "DISKS=2", "HDD_SIZE=256M")
	m.Scenarios("ssd.sh", Scenario{Name: "wear", Check: func(t *testing.T) {
		if sent := m.Sent(t, 2, "on_a_disk", "served"); sent.Others > 0 {
			t.Errorf("a hard disk under the cache got %+v", sent)
		}
	}})
}
