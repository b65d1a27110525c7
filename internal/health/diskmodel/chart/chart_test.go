package chart

import (
	"bytes"
	"context"
	"encoding/xml"
	"flag"
	"image/png"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/calibrate"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel/simdrive"
	"github.com/ssdcached/ssdcached/internal/health/scan"
	"github.com/ssdcached/ssdcached/internal/testutil/racetest"
)

var keep = flag.String("keep", "", "directory to keep the plots in")

// svgText returns the words of an SVG file, which must be well-formed.
func svgText(t *testing.T, path string) string {
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var image struct {
		Text []string `xml:"g>text"`
	}
	if err := xml.Unmarshal(file, &image); err != nil {
		t.Fatal(err)
	}
	return strings.Join(image.Text, "\n")
}

func TestPlots(t *testing.T) {
	racetest.Skip(t)
	dir := *keep
	if dir == "" {
		dir = t.TempDir()
	}
	var result *calibrate.Result
	var state *scan.State
	synctest.Test(t, func(t *testing.T) {
		spec := simdrive.PaperDrives()[2]
		spec.Capacity = 24 * units.GiB
		drive, random := simdrive.New(spec, 1), rand.New(rand.NewPCG(1, 1))
		var err error
		plan := calibrate.Plan{ZoneTime: time.Second, RotationReads: 2000, RandomReads: 4800}
		if result, err = calibrate.Drive(t.Context(), drive, plan, 1, func(int64, int64) {}); err != nil {
			t.Fatal(err)
		}
		for i := range 12 {
			drive.PlantSlow(random.Int64N(spec.Capacity/3/simdrive.SectorSize)*simdrive.SectorSize, 2+i)
		}
		drive.PlantUnreadable(5*units.GiB + 300*units.MiB)
		state = scan.NewState(spec.Capacity, time.Now())
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		_ = scan.Run(ctx, drive, state, scan.Options{SectorSize: simdrive.SectorSize, Model: &result.Model, Progress: func(done, total int64) {
			if done > total*9/10 {
				stop()
			}
		}})
	})

	const hostile = `a<b>&"$\frac$`
	for file, c := range map[string]struct {
		draw func(path, name string) error
		want []string
	}{
		"model":   {func(path, name string) error { return Model(path, name, result) }, []string{hostile, "band, ±5.", "Zones"}},
		"surface": {func(path, name string) error { return Surface(path, name, state) }, []string{hostile, "90% of 24 GiB", "slow: 12", "unreadable: 1"}},
		"unread": {
			func(path, name string) error { return Surface(path, name, scan.NewState(512, time.Time{})) }, []string{"0% of 512 B"},
		},
	} {
		path := filepath.Join(dir, file)
		if err := c.draw(path+".svg", hostile); err != nil {
			t.Fatal(err)
		}
		for _, want := range c.want {
			if got := svgText(t, path+".svg"); !strings.Contains(got, want) {
				t.Errorf("%s lacks %q:\n%s", file, want, got)
			}
		}
		if err := c.draw(path+".png", "Simulated drive"); err != nil {
			t.Fatal(err)
		}
		data, _ := os.ReadFile(path + ".png")
		if _, err := png.DecodeConfig(bytes.NewReader(data)); err != nil {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func TestCheckPath(t *testing.T) {
	dir := t.TempDir()
	if err := os.Mkdir(filepath.Join(dir, "folder.svg"), 0o755); err != nil {
		t.Fatal(err)
	}
	for name, ok := range map[string]bool{"a.SVG": true, "a.png": true, "a.pdf": false, "a": false, "folder.svg": false, "missing/a.png": false} {
		if err := CheckPath(filepath.Join(dir, name)); (err == nil) != ok {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
