package cache_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// fullFormat1 has dirty sets in the slots that a migration gives up, and too few free ones for them.
const fullFormat1 = "testdata/format-1-full.json.gz"

func TestPowerCutsInAMigrationLoseNothing(t *testing.T) {
	first, stored, cuts := firstSeed(t), loadFixture(t, fullFormat1), 0
	for seed := first; seed < first+1+fromEnvironment(t, "SSDCACHED_CUTS", 0)/2000; seed++ {
		synctest.Test(t, func(t *testing.T) {
			s, m := &sweep{rng: random(seed)}, stored.machine(t, true)
			var wrecks []wreck
			stop := s.watch(m, func(where string) {
				wrecks = append(wrecks, wreck{machine: m.afterPowerCut(s.rng), where: where})
				if s.rng.IntN(3) == 0 {
					wrecks = append(wrecks, wreck{machine: m.afterKill(), where: where, killed: true})
				}
			})
			c, err := cache.Open(m.ssd, m.options())
			stop()
			must(t, err)
			c.Halt()
			for _, w := range wrecks {
				wanted := [][]byte{stored.Acknowledged, stored.Flushed}
				if cuts++; w.killed {
					wanted = wanted[:1]
				}
				if err := openWhole(w.machine, wanted...); err != nil {
					t.Fatalf("seed %d, %s (killed: %v): %v", seed, w.where, w.killed, err)
				}
			}
		})
	}
	t.Logf("%d cuts", cuts)
}

func TestAMigratedCacheIsAsSafeAsANewOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{machine: loadFixture(t, fullFormat1).machine(t, true)}
		before, err := cache.Check(context.Background(), r.ssd, r.options(), nil)
		must(t, errors.Join(err, r.start()))
		r.v.Disconnect() // so that the dirty data stays
		time.Sleep(time.Minute)
		must(t, r.c.Close())
		super, _, err := journal.ReadSuperblock(r.ssd)
		must(t, err)
		g := super.Geometry
		if g.Journal[0][1] < g.DataEnd() || super.Unsummed || int64(g.Slots)*g.SetSize < before.Capacity*7/8 {
			t.Errorf("the superblock is %+v", super)
		}
		for at := g.DataStart; at < g.DataEnd(); at += sector {
			flip(r.ssd, at)
		}
		after, err := cache.Check(context.Background(), r.ssd, r.options(), nil)
		must(t, err)
		bad := after.BadCleanBytes
		for _, lost := range after.Unreadable {
			bad += (lost.Length + block - 1) / block * block
		}
		if cached := after.Usage[0].CachedBytes; bad < cached || cached < before.Usage[0].CachedBytes/2 {
			t.Errorf("%d garbled bytes were found among %d", bad, cached)
		}
	})
}

func TestAMigrationThatCannotMoveDirtyDataWaitsForALaterStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stored := loadFixture(t, fullFormat1)
		r := &rig{machine: stored.machine(t, true)}
		super, _, err := journal.ReadSuperblock(r.ssd)
		must(t, err)
		r.ssd.SetHook(failing(func(q fakedev.Request) bool { return q.Op == fakedev.Read && q.Offset >= super.Geometry.DataStart }))
		c, err := cache.Open(r.ssd, r.options())
		must(t, err)
		if c.Halt(); c.Stats().HasSums {
			t.Fatal("no dirty set had to move")
		}
		r.ssd.SetHook(nil)
		if err := openWhole(r.machine, stored.Acknowledged); err != nil {
			t.Error(fmt.Errorf("at the next start: %w", err))
		}
	})
}
