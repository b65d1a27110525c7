package daemon

import "testing"

func TestOnlyAWriteToAVolumeOnRecordAsCleanCallsForANewRecord(t *testing.T) {
	for _, request := range []struct{ write, recordedDirty, calls bool }{{true, false, true}, {false, false, false}, {true, true, false}} {
		onBench(t, func(b *bench) {
			d := b.start()
			d.endLife()
			d.workers.Wait() // so that nobody takes the call
			v, p := d.named("v"), make([]byte, block)
			v.recordedDirty.Store(request.recordedDirty)
			for len(d.dirtied) > 0 {
				<-d.dirtied
			}
			if request.write {
				b.must(v.write(p, placeAt(9), 0))
			} else {
				b.must(v.read(p, placeAt(9), 0))
			}
			if (len(d.dirtied) == 1) != request.calls {
				b.Errorf("%+v: got the opposite", request)
			}
			b.must(d.end(drainFirst))
		})
	}
}
