package sim

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// Drive holds the figures of a simulated disk.
type Drive struct {
	Name                                 string
	ActiveWatts, IdleWatts, StandbyWatts float64
	// SpinUpJoules is what a stop and a start cost together, over idling for as long.
	SpinUpJoules float64
	SpinUpTime   time.Duration
	// Rate is in bytes a second. It applies unless Mechanics is set.
	Rate float64
	// Mechanics gives seeks and rotation. Without it a request costs only its transfer.
	Mechanics *diskmodel.Model
}

// Reference is the drive for comparing policies: it neither seeks nor takes time to start.
var Reference = Drive{
	Name: "reference", ActiveWatts: 8, Rate: 150e6,
	IdleWatts: diskmodel.TypicalIdleWatts, StandbyWatts: diskmodel.TypicalStandbyWatts, SpinUpJoules: diskmodel.TypicalSpinUpJoules,
}

// Presets are round figures for classes of drive, not measurements of any one model.
var Presets = []Drive{
	Reference,
	{"nas", 4.7, 3.1, 0.3, 170, 8 * time.Second, 180e6, mechanics(4e12, 5400, 180e6)},
	{"enterprise", 9.4, 5.1, 1.1, 340, 11 * time.Second, 250e6, mechanics(16e12, 7200, 250e6)},
	{"laptop", 1.5, 0.6, 0.18, 15, 3 * time.Second, 100e6, mechanics(1e12, 5400, 100e6)},
}

func mechanics(capacity int64, rpm, rate float64) *diskmodel.Model {
	m := diskmodel.Reference(capacity)
	rotation := 60_000 / rpm
	m.C0 += (rotation - m.RotationMs) / 2
	m.RotationMs, m.Zones = rotation, []float64{rate}
	return m
}

// Calibrated returns a measured drive. Calibration cannot see power, so those figures are the reference's.
func Calibrated(model *diskmodel.Model) Drive {
	d := Reference
	d.Name, d.Mechanics = "calibrated", model
	return d
}

// SetRate changes the transfer rate, and keeps any seek times.
func (d *Drive) SetRate(bytesPerSecond float64) {
	d.Rate = bytesPerSecond
	if d.Mechanics != nil {
		d.Mechanics = d.Mechanics.Resized(d.Mechanics.Capacity)
		d.Mechanics.Zones = []float64{bytesPerSecond}
	}
}

// Validate refuses figures that no drive has. The comparisons are written so that NaN fails them.
func (d Drive) Validate() error {
	switch {
	case !(d.StandbyWatts >= 0 && d.IdleWatts >= d.StandbyWatts+0.01):
		return errors.New("the idle power must be above the standby power, and neither may be negative")
	case !(d.ActiveWatts >= d.IdleWatts && d.ActiveWatts <= 10_000):
		return errors.New("the active power must be at least the idle power, and at most 10,000 W")
	case !(d.SpinUpJoules >= 0.1 && d.SpinUpJoules <= 100_000):
		return errors.New("a spin-up must cost between 0.1 and 100,000 J")
	case d.SpinUpTime > 10*time.Minute:
		return errors.New("a spin-up may take at most 10 minutes")
	case !(d.Rate >= 1e6):
		return errors.New("the transfer rate must be at least 1 MB a second")
	}
	return nil
}

// BreakEven is the standby time that repays a spin-up.
func (d Drive) BreakEven() time.Duration {
	return seconds(d.SpinUpJoules / (d.IdleWatts - d.StandbyWatts))
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// arm times one request after another.
type arm struct {
	rate   float64
	model  *diskmodel.Model
	head   int64
	random *rand.Rand
}

func newArm(d Drive, diskSize int64) *arm {
	a := &arm{rate: d.Rate, model: d.Mechanics, head: -1, random: rand.New(rand.NewPCG(1, 1))}
	if a.model != nil && a.model.Capacity < diskSize {
		a.model = a.model.Resized(diskSize)
	}
	return a
}

func (a *arm) serve(offset, length int64) time.Duration {
	if a.model == nil {
		return seconds(float64(length) / a.rate)
	}
	took := a.model.Expected(a.head, offset, length)
	if a.head != offset {
		took += time.Duration((a.random.Float64() - 0.5) * float64(a.model.Rotation()))
	}
	a.head = offset + length
	return max(took, 0)
}
