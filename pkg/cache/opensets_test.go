package cache_test

import (
	"testing"
	"testing/synctest"
	"time"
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

func TestAPowerCutAmidAStreamLeavesNoNewBytesMarkedClean(t *testing.T) {
	const start, setSize, sets = 2 * MiB, 64 * KiB, 24
	rng := random(firstSeed(t))
	for written := int64(1); written <= sets; written++ {
		inBubble(t, shape{slots: 200, setSize: setSize, diskSize: 8 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
			r.warm(t, start, sets*setSize)
			time.Sleep(2 * time.Minute) // the clean sets go on record
			for set := range written {
				must(t, r.write(start+set*setSize, setSize, 0))
			}
			synctest.Wait() // or a checkpoint could fall between the copies of the devices
			r.crash(r.afterPowerCut(rng))
			must(t, r.start())
			synctest.Wait()
			cached, err := r.fetch(start, sets*setSize)
			must(t, err)
			must(t, r.drain())
			if err := same(cached, r.disk.Peek(start, sets*setSize), "a drain"); err != nil {
				t.Errorf("after %d sets: %v", written, err)
			}
		})
	}
}
