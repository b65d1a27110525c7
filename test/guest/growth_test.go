//go:build guest

package guest

import "testing"

func TestGrowth(t *testing.T) {
	New(t).Scenarios("growth.sh", Scenario{Name: "grows_mounted"}, Scenario{Name: "grows_below"}, Scenario{Name: "grows_without_ublk"})
}
