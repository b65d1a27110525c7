//go:build guest

package guest

import "testing"

func TestMachine(t *testing.T) {
	New(t).Scenarios("machine.sh", Scenario{Name: "suspend_under_writers"})
}
