//go:build guest

package guest

import "testing"

func TestWholeDisks(t *testing.T) {
	New(t, "DISKS=3", "HDD_SIZE=1G").Scenarios("pools.sh", Scenario{Name: "backup_disk"}, Scenario{Name: "btrfs_mirror"}, Scenario{Name: "striped_volume"})
}
