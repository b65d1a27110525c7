package daemon

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/host/extents"
	"github.com/ssdcached/ssdcached/internal/host/watcher"
)

// lose garbles a dirty block, and waits for the background check to find it.
func (b *bench) lose(offset int64) {
	data, ssd := bytes.Repeat([]byte("precious"), block/8), b.at("/dev/ssd")
	time.Sleep(time.Hour)
	b.must(b.device("v").Requests.Write(data, offset, true))
	ssd.Poke([]byte("P"), int64(bytes.Index(ssd.Peek(0, ssd.Size()), data)))
	time.Sleep(2 * time.Hour)
}

func TestALossIsNamedToRootAloneUntilItIsWrittenAnew(t *testing.T) {
	const path = "/srv/tax\n\x1b[2J.pdf"
	for _, encrypted := range []string{"", "above", "perhaps below"} {
		onBench(t, func(b *bench) {
			var log bytes.Buffer
			options, offset := b.options(""), placeAt(9)
			options.Log = slog.New(slog.NewTextHandler(&log, nil))
			d, err := b.serve(options)
			b.must(err)
			b.lose(offset)
			b.hasProblem(d, "has lost at least 4")
			if v := d.status().Volumes[0]; !slices.Equal(v.Lost, []control.LostBlock{{Offset: offset, Use: "unknown"}}) || v.Power.State != "standby" {
				b.Fatalf("the disk is %s, and %v is lost", v.Power.State, v.Lost)
			}

			unlock := b.lock()
			b.broken["encrypted"] = encrypted == "perhaps below"
			unlock()
			loss := watcher.Loss{Offset: offset, Use: extents.File, Path: path, Secret: encrypted == "above"}
			for range 2 {
				_, err = tellCall.work(d, context.Background(), watcher.Hint{Volume: "v", Lost: []watcher.Loss{loss}}, nil)
				b.must(err)
			}
			synctest.Wait()
			if v := d.status().Volumes[0]; v.Lost[0].Path != path || !strings.Contains(strings.Join(v.Problems, ""), fmt.Sprintf("in the file %q", path)) {
				b.Errorf("status has %v and %q", v.Lost, v.Problems)
			}
			if said := log.String(); strings.Count(said, "use=file") != 1 || strings.Contains(said, "tax") != (encrypted == "") {
				b.Errorf("with encryption %q the log has %s", encrypted, said)
			}
			if public := fmt.Sprint(d.snapshot().Volumes[0].VolumeStatus, d.summary()); strings.Contains(public, "tax") {
				b.Errorf("anyone can see %s", public)
			}

			b.write(1)
			time.Sleep(2 * lossInterval)
			if b.hasProblem(d, ""); d.status().Volumes[0].Lost != nil {
				b.Error("the block is still listed")
			}
			b.must(d.end(keepDirty))
		})
	}
}
