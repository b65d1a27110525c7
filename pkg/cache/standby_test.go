package cache_test

import (
	"context"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
)

func TestASteadyWriterDoesNotKeepTheDiskUp(t *testing.T) {
	inBubble(t, shape{slots: 4000, setSize: 64 * KiB, diskSize: 256 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.sleep(t)
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(30 * time.Millisecond); return nil })
		for n := range int64(600) { // scattered, so that the disk takes them more slowly than the writer writes
			must(t, r.write(n*3*block, block, 0))
		}
		prepared := make(chan error, 1)
		go func() { prepared <- r.v.PrepareStandby(context.Background()) }()
		for offset := int64(16 * MiB); len(prepared) == 0 && offset < 64*MiB; offset += 64 * KiB {
			must(t, r.write(offset, 64*KiB, 0))
			time.Sleep(time.Second / 16)
		}
		if len(prepared) == 0 {
			t.Error("a writer of 1 MiB a second held up the standby for 48 s")
		}
		must(t, <-prepared)
	})
}

func TestADrainIsNotHeldUpByAnUnhurriedWriteBack(t *testing.T) {
	inBubble(t, shape{slots: 400, setSize: 64 * KiB, diskSize: 64 * MiB, ssdSector: sector}, func(t *testing.T, r *rig) {
		r.disk.SetHook(func(fakedev.Request) error { time.Sleep(time.Millisecond); return nil })
		for n := range int64(2048) { // too much for one instant, and in many runs
			must(t, r.write(MiB+n*2*block, block, 0))
		}
		began := time.Now()
		if must(t, r.drain()); time.Since(began) > 5*time.Second {
			t.Errorf("2 s of writing took %v", time.Since(began))
		}
	})
}
