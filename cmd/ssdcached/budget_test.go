package main

import (
	"syscall"
	"testing"
	"time"
)

func TestTheFillBudgetSurvivesARestart(t *testing.T) {
	b := newBench(t)
	b.serve("--fill-budget 8MiB")
	fresh := b.status().Cache
	b.expect(0, "is cached", "warm --range 2MiB+4MiB")
	b.expect(0, "then 8.0 MiB a day", "status")
	// Pass-through empties the cache, which earns no second first fill.
	b.expect(0, "", "set --mode pass-through")
	b.stop(syscall.SIGTERM)

	b.serve("--fill-budget 8MiB")
	resumed := b.status().Cache
	if *resumed.FillLeft != *fresh.FillLeft-4<<20 || resumed.FillRenews.Sub(fresh.FillRenews).Abs() > time.Second {
		t.Errorf("%d bytes were left until %v; after 4 MiB and a restart, %d until %v", *fresh.FillLeft, fresh.FillRenews, *resumed.FillLeft, resumed.FillRenews)
	}
	b.stop(syscall.SIGTERM)

	b.serve("--fill-budget unlimited")
	if left := b.status().Cache.FillLeft; left != nil {
		t.Errorf("%d bytes are left of no budget", *left)
	}
}
