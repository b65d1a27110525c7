//go:build guest

package guest

import "testing"

func TestScrub(t *testing.T) {
	New(t, "DISKS=2", "HDD_SIZE=256M").Scenarios("scrub.sh", Scenario{Name: "btrfs_rot"}, Scenario{Name: "md_check"})
}
