package diskmodel

import (
	"encoding/json"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel/simdrive"
)

// simulated is the model of the first of simdrive.PaperDrives.
func simulated() *Model {
	return &Model{
		RotationMs: 10.9, Curve: Curve{8.47, 16.8, 0.94}, Capacity: simdrive.PaperDrives()[0].Capacity, ReadSize: 16 << 10,
		Zones: []float64{176e6, 158e6, 137e6, 108e6},
	}
}

func TestCurveIsSmoothAtTheThreshold(t *testing.T) {
	curve := Curve{C0: 5, C1: 20, DTh: 0.25}
	for d, want := range map[float64]float64{0: 5, 0.04: 9, 0.25: 15, 0.5: 20, 1: 30} {
		if got := curve.At(d); math.Abs(got-want) > 1e-9 {
			t.Errorf("f(%g) = %g, want %g", d, got, want)
		}
	}
}

func TestSlowZonesAreWider(t *testing.T) {
	model := &Model{Capacity: 1200, Zones: []float64{200e6, 100e6}}
	for offset, want := range map[int64]float64{-5: 0, 0: 0, 300: 1.0 / 6, 600: 1.0 / 3, 900: 2.0 / 3, 1200: 1, 9999: 1} {
		if got := model.Position(offset); math.Abs(got-want) > 1e-9 {
			t.Errorf("offset %d is at %g, want %g", offset, got, want)
		}
	}
}

func TestDrainTimeIsCloseToTheDrives(t *testing.T) {
	for _, c := range []struct{ runs, length int64 }{{1, 1 << 30}, {20, 4096}, {5000, 4096}, {2000, 1 << 20}} {
		synctest.Test(t, func(t *testing.T) {
			drive, random := simdrive.New(simdrive.PaperDrives()[0], 1), rand.New(rand.NewPCG(1, 1))
			offsets := []int64{drive.Size() / 2}
			for int64(len(offsets)) < c.runs {
				offsets = append(offsets, random.Int64N(drive.Size()/4096-256)*4096)
			}
			slices.Sort(offsets)
			buffer, start := make([]byte, min(c.length, 1<<20)), time.Now()
			for _, offset := range offsets {
				for done := int64(0); done < c.length; done += int64(len(buffer)) {
					if _, err := drive.ReadAt(buffer, offset+done); err != nil {
						t.Fatal(err)
					}
				}
			}
			took, estimate := time.Since(start), simulated().DrainTime(c.runs*c.length, c.runs)
			if ratio := float64(estimate) / float64(took); ratio < 0.85 || ratio > 1.15 {
				t.Errorf("%d runs of %d bytes: estimated %v, took %v", c.runs, c.length, estimate, took)
			}
		})
	}
}

func TestParse(t *testing.T) {
	text, _ := json.Marshal(simulated())
	if got, err := Parse(strings.NewReader(string(text))); err != nil || !reflect.DeepEqual(got, simulated()) {
		t.Errorf("got %+v, %v", got, err)
	}
	const curve = `"c0_ms":5,"c1_ms":9,"d_th":0.3`
	for text, want := range map[string]string{
		``:                                   "JSON",
		`{"rotation_ms":8.3}`:                "needs",
		`{"spinning":false}`:                 "spinning disk",
		`{"rotation_ms":7200,` + curve + `}`: "rotation_ms is 7200",
		`{"rotation_ms":8,` + curve + `,"zone_bytes_per_second":[0]}`: "zone 1",
		strings.Repeat(" ", maxFileSize+1):                            "1 MiB",
	} {
		if _, err := Parse(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	text, _ := json.Marshal(simulated())
	f.Add(string(text))
	f.Fuzz(func(t *testing.T, text string) {
		if model, err := Parse(strings.NewReader(text)); err == nil {
			if took := model.Expected(0, 1<<30, 4096); took < 0 || took > 2*time.Minute {
				t.Errorf("a read takes %v", took)
			}
		}
	})
}
