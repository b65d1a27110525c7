package cache_test

import (
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func TestTheDiskNeverRestsWhileWritersWaitForRoom(t *testing.T) {
	inBubble(t, shape{slots: 60, setSize: 16 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		const diskWrite, betweenWrites, lasting = 10 * time.Millisecond, 6 * time.Millisecond, 10 * time.Second
		arm := make(chan struct{}, 1)
		var written atomic.Int64
		r.disk.SetHook(func(request fakedev.Request) error {
			if request.Op == fakedev.Write {
				arm <- struct{}{}
				time.Sleep(diskWrite)
				<-arm
				written.Add(1)
			}
			return nil
		})
		var writer sync.WaitGroup
		var done atomic.Bool
		writer.Go(func() {
			for _, set := range random(firstSeed(t)).Perm(4096) {
				if time.Sleep(betweenWrites); done.Load() {
					return
				}
				if err := r.write(int64(set)*16*KiB, block, 0); err != nil {
					t.Error(err)
				}
			}
		})
		time.Sleep(time.Second) // fills the cache
		before := written.Load()
		time.Sleep(lasting)
		if got, possible := written.Load()-before, int64(lasting/diskWrite); got < possible*99/100 {
			t.Errorf("the disk took %d writes of a possible %d", got, possible)
		}
		done.Store(true)
		writer.Wait()
	})
}
