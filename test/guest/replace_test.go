//go:build guest

package guest

import "testing"

// firstRelease is the last commit of the first release, whose caches have format 1.
const firstRelease = "179b297"

func TestReplacingTheSSD(t *testing.T) {
	m := New(t, "DISKS=2", "HDD_SIZE=512M")
	scenarios := []Scenario{{Name: "replace_over_nbd"}}
	if m.BuildAsOf(firstRelease, "ssdcached-old") {
		scenarios = append([]Scenario{{Name: "upgrade_then_replace"}}, scenarios...)
	} else {
		t.Run("upgrade_then_replace", func(t *testing.T) { t.Skip("the history lacks " + firstRelease) })
	}
	m.Scenarios("replace.sh", scenarios...)
}
