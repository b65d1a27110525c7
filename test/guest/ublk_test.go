//go:build guest

package guest

import "testing"

func TestUblk(t *testing.T) {
	m := New(t)
	m.Build("test/guest/loop")
	m.Scenarios("ublk.sh", Scenario{Name: "requests"}, Scenario{Name: "idling"}, Scenario{Name: "takeovers"})
}
