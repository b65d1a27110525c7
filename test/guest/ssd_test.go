//go:build guest

package guest

import (
	"os"
	"testing"
)

func TestSSD(t *testing.T) {
	m := New(t, "MORE_SSDS=1", "DISKS=2", "HDD_SIZE=256M")
	rules, err := os.ReadFile(inModule("deploy/udev/63-ssdcached.rules"))
	if err != nil {
		t.Fatal(err)
	}
	m.Write("63-ssdcached.rules", rules)
	m.Scenarios("ssd.sh", Scenario{Name: "not_blank"}, Scenario{Name: "wear", Check: func(t *testing.T) {
		if sent := m.Sent(t, 2, "on_a_disk", "served"); sent.Others > 0 {
			t.Errorf("a hard disk under the cache got %+v", sent)
		}
	}})
}
