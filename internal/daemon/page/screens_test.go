package page

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/host/wear"
	"github.com/ssdcached/ssdcached/internal/testutil/browser"
)

var pictures = flag.String("pictures", "", "a directory for screenshots of the examples, of which docs/images/status.png is one")

var evening = time.Date(2026, time.March, 12, 21, 40, 0, 0, time.UTC)

// machine is a made-up home server.
type machine struct {
	metrics.Snapshot
	wakes []state.Wake
}

func healthy() *machine {
	m := &machine{Snapshot: metrics.Snapshot{Version: "1.1", Cache: control.CacheStatus{
		Path: "/dev/nvme0n1p3", SizeBytes: 400 * units.GiB, UsedBytes: 287 * units.GiB, PinnedBytes: 12 * units.GiB, Counters: control.Counts{"written_bytes": 3 * units.TiB},
		Drives: []control.SSDStatus{{Path: "/dev/nvme0n1", Report: wear.Report{Used: new(7), Spare: new(100)}}},
	}}}
	media := m.addDisk("media", "/dev/sdb1", 5*time.Hour, "read-miss", "read-miss", "read-miss", "read-miss", "dirty-age", "dirty-age", "outside")
	media.DirtyBytes, media.DirtySince, media.WholeAsOf = 412*units.MiB, media.Power.Since.Add(9*time.Minute), media.Power.Since.Add(9*time.Minute)
	backup := m.addDisk("backup", "/dev/sdc1", 20*time.Hour, "cache-full", "dirty-age")
	backup.ReadHitRatio, backup.CachedBytes = 0.912, 53*units.GiB
	m.wakes = append(m.wakes, state.Wake{Volume: "backup", Reason: "scrub", Time: evening.Add(-20 * time.Minute), Asleep: evening.Add(-20 * time.Minute).Sub(backup.Power.Since)})
	backup.Power = control.Power{State: "active", Since: evening.Add(-20 * time.Minute), SleepAt: evening.Add(6 * time.Minute)}
	return m
}

// addDisk adds one that is asleep now, and whose log begins on the first day.
func (m *machine) addDisk(name, path string, longestSleep time.Duration, reasons ...string) *metrics.Volume {
	random, stopped := rand.New(rand.NewPCG(4, uint64(longestSleep))), weekStart(evening).Add(9*time.Hour)
	for {
		wake := state.Wake{Volume: name, Reason: reasons[random.IntN(len(reasons))], Asleep: 2*time.Hour + time.Duration(random.Int64N(int64(longestSleep)))}
		wake.Time, wake.Awake = stopped.Add(wake.Asleep), time.Duration(8+random.IntN(35))*time.Minute
		if wake.Time.After(evening.Add(-2 * time.Hour)) {
			break
		}
		m.wakes, stopped = append(m.wakes, wake), wake.Time.Add(wake.Awake)
	}
	m.Volumes = append(m.Volumes, metrics.Volume{VolumeStatus: control.VolumeStatus{
		Name: name, Disk: path, SizeBytes: 7452 * units.GiB, Mode: "write-back", Online: true, Whole: "whole", CachedBytes: 234 * units.GiB,
		ReadHitRatio: 0.984, Counters: control.Counts{"read_hits": 984}, Power: control.Power{State: "standby", Since: stopped},
	}})
	return &m.Volumes[len(m.Volumes)-1]
}

func allAsleep() *machine {
	m := healthy()
	m.Volumes = m.Volumes[:1]
	return m
}

func troubled() *machine {
	m := healthy()
	m.Cache.Drives[0].Report = wear.Report{Used: new(104), Spare: new(4), Warnings: []string{"few spare blocks are left"}}
	m.Cache.Problems = []string{"the SSD /dev/nvme0n1 says that few spare blocks are left, so dirty data is at risk. Run 'ssdcached drain', then 'ssdcached replace-cache'"}
	v := &m.Volumes[0]
	v.Online, v.Whole, v.Power = false, "mixed", control.Power{State: "unknown"}
	v.Problems = []string{"volume media: its disk is absent: it is " + strings.Repeat("5000c500", 8) + ", last seen at /dev/sdb1. Connect it again; if it is gone for good, run 'ssdcached detach media --abandon'"}
	return m
}

func (m *machine) source() Source {
	return Source{func() metrics.Snapshot { return m.Snapshot }, func() ([]state.Wake, error) { return m.wakes, nil }, "/var/lib/ssdcached"}
}

func (m *machine) render(t *testing.T) string {
	t.Helper()
	var log wakeLog
	log.update(m.source().Wakes, m.Volumes, evening)
	var html bytes.Buffer
	if err := layout.Execute(&html, newView(m.Snapshot, log, m.source().StateDir, evening)); err != nil {
		t.Fatal(err)
	}
	return html.String()
}

func TestExamplesFitEveryScreen(t *testing.T) {
	chromium := browser.Start(t)
	for name, example := range map[string]struct {
		*machine
		inOrder []string
	}{
		"healthy":  {healthy(), []string{"All is well", "1 of 2 disks asleep", "media", "Asleep", "98.4%", "412 MiB", "as of Thu 12 Mar", "read-miss", "backup", "stops in 6min", "up to date", "No warning", "7%"}},
		"asleep":   {allAsleep(), []string{"1 of 1 disk asleep", "87% asleep, 8% spinning, 5% unknown", "32 on record"}},
		"troubled": {troubled(), []string{"2 problems", "The SSD /dev/nvme0n1 says", "Its disk is absent", "Not connected", "needs the SSD", "Failing", "104%"}},
		"empty":    {&machine{}, []string{"No disk is attached", "health is not reported"}},
	} {
		html := example.render(t)
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Security-Policy", policy)
			_, _ = w.Write([]byte(html))
		}))
		t.Cleanup(server.Close)
		for _, screen := range []browser.Screen{{Width: 1000}, {Width: 1000, Dark: true}, {Width: 360}, {Width: 360, Dark: true}} {
			page := chromium.Load(server.URL+"/", screen)
			if len(page.Complaints) > 0 {
				t.Errorf("%s on %+v: %q", name, screen, page.Complaints)
			}
			rest := page.Text
			for _, want := range example.inOrder {
				var found bool
				if _, rest, found = strings.Cut(rest, want); !found {
					t.Fatalf("%s lacks %q, or has it too early:\n%s", name, want, page.Text)
				}
			}
			if *pictures != "" {
				path := filepath.Join(*pictures, fmt.Sprintf("%s-%d-dark-%t.png", name, screen.Width, screen.Dark))
				if err := os.WriteFile(path, chromium.Picture(screen.Width, page.Height), 0o600); err != nil {
					t.Fatal(err)
				}
			}
		}
	}
}
