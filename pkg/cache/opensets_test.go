package cache_test

import (
	"testing"
	"testing/synctest"
)

func TestAStreamOverCleanDataSharesItsCommits(t *testing.T) {
	const setSize, sets = 64 * KiB, 60
	inBubble(t, shape{slots: 200, setSize: setSize, diskSize: sets * setSize, ssdSector: sector}, func(t *testing.T, r *rig) {
		must(t, r.readAll())
		r.sleep(t)
		synctest.Wait()
		before := r.c.Stats().Commits
		for set := range int64(sets) { // up to the disk's end, past which there is nothing to open
			must(t, r.write(set*setSize, setSize, 0))
		}
		if commits := r.c.Stats().Commits - before; commits == 0 || commits > sets/8 {
			t.Errorf("overwriting %d clean sets took %d commits", sets, commits)
		}
		must(t, r.readAll())
	})
}
