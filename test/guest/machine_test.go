//go:build guest

package guest

import "testing"

func TestMachine(t *testing.T) {
	m := New(t)
	m.Build("test/guest/loop")
	m.Scenarios("machine.sh", Scenario{Name: "suspend_under_writers"},
		Scenario{Name: "holders"}, Scenario{Name: "late_opener"}, Scenario{Name: "ready_with_partitions_despite_strays"}, Scenario{Name: "shapes"})
}
