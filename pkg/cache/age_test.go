package cache_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Each bubble's clock starts at the same time, so a machine that moves to a new one finds its clock set back.
func TestMaxDirtyAgeHoldsWhenTheClockIsSetBack(t *testing.T) {
	const limit = 24 * time.Hour
	for name, c := range map[string]struct {
		writtenAt, dirtyFor, restartAt, dueIn time.Duration
		cut                                   bool
	}{
		"to before the write":  {writtenAt: 90 * limit, dirtyFor: time.Minute},
		"by part of the age":   {dirtyFor: 20 * time.Hour, restartAt: time.Hour, dueIn: 4 * time.Hour},
		"after a power cut":    {writtenAt: 90 * limit, dirtyFor: time.Minute, cut: true},
		"not at all, but late": {dirtyFor: time.Hour, restartAt: 20 * time.Hour, dueIn: 4 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			var left rig
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(c.writtenAt)
				r := newRig(t, roomy)
				r.sleep(t)
				must(t, r.write(4*MiB, block, cache.FUA))
				if time.Sleep(c.dirtyFor); !c.cut {
					must(t, r.c.Close())
				}
				left.machine, left.history = r.afterPowerCut(nil), r.history
			})
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(c.restartAt)
				r := &left
				// A command that opens the cache and knows of no limit must not hide the step.
				visit, err := cache.Open(r.ssd, r.options())
				must(t, err)
				must(t, visit.Close())

				r.power = sleepyPower{}
				must(t, r.start())
				defer r.c.Halt()
				_ = r.v.Configure(cache.Settings{MaxDirtyAge: limit})
				if c.dueIn > 0 {
					if time.Sleep(c.dueIn - 5*time.Minute); r.v.Usage().DirtyBytes == 0 {
						t.Error("written back early")
					}
				}
				if time.Sleep(10 * time.Minute); r.v.Usage().DirtyBytes > 0 {
					t.Errorf("still dirty, since %v", r.v.Usage().DirtySince)
				}
			})
		})
	}
}

// sleepyPower is a disk that sleeps whenever it is not needed.
type sleepyPower struct{}

func (sleepyPower) Need(string, int64, int64) {}
func (sleepyPower) Borrow() bool              { return false }
func (sleepyPower) Release(bool)              {}
