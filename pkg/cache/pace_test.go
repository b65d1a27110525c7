package cache

import (
	"testing"
	"time"
)

func TestHousekeepingKeepsPaceWithTheTraffic(t *testing.T) {
	const seconds = 60
	for name, load := range map[string]struct {
		capacity, perSecond int64
		least, most         int
	}{
		"a film":                     {1 << 40, 5e6, seconds, seconds + 5},
		"a backup":                   {1 << 40, 500e6, 10 * seconds, 10 * seconds},
		"a trickle in a small cache": {16 << 20, 5e6, 10 * seconds, 10 * seconds},
	} {
		p, rounds := newPace(load.capacity), 0
		for now := busyTick; now <= seconds*time.Second; rounds++ {
			now += p.next(load.perSecond * now.Milliseconds() / 1000)
		}
		if rounds < load.least || rounds > load.most {
			t.Errorf("%s: %d rounds in %d s, want %d to %d", name, rounds, seconds, load.least, load.most)
		}
	}
}
