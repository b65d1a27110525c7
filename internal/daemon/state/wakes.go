package state

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"slices"
	"time"
)

// MaxWakes bounds the wake log: over a year of one disk at the default budget. The oldest go first.
const MaxWakes = 10_000

// Wake is one spin-up.
type Wake struct {
	Time   time.Time `json:"time"`
	Volume string    `json:"volume"`
	Reason string    `json:"reason"`
	// Offset and Length give the request that needed the disk, if there was one.
	Offset int64 `json:"offset,omitempty"`
	Length int64 `json:"length,omitempty"`
	// Path, Process and PID name the file and the program, where they are known.
	Path    string `json:"path,omitempty"`
	Process string `json:"process,omitempty"`
	PID     int    `json:"pid,omitempty"`
	// Asleep is the sleep that this wake ended. Awake is the time until the next, once that is known.
	Asleep time.Duration `json:"asleep_ns,omitempty"`
	Awake  time.Duration `json:"awake_ns,omitempty"`
}

// LogWake adds a wake to the log. It replaces one with the same Time and Volume, which is how Awake
// is filled in later.
func (d *Dir) LogWake(wake Wake) error {
	return d.logWake(wake, MaxWakes)
}

func (d *Dir) logWake(wake Wake, keep uint64) error {
	return d.wakes.writeThroughDamage([]entry{wake.entry()}, writeOptions{keep: keep})
}

func (w Wake) entry() entry {
	value, _ := json.Marshal(w) // plain data
	return entry{append(binary.BigEndian.AppendUint64(nil, uint64(max(w.Time.UnixNano(), 0))), w.Volume...), value}
}

// ForgetPaths writes the log anew without the paths of a volume's files, as an update would leave them in free pages.
func (d *Dir) ForgetPaths(volume string) error {
	wakes, err := d.Wakes()
	if !slices.ContainsFunc(wakes, func(w Wake) bool { return w.Volume == volume && w.Path != "" }) {
		return err
	}
	var entries []entry
	for _, wake := range wakes {
		if wake.Volume == volume {
			wake.Path = ""
		}
		entries = append(entries, wake.entry())
	}
	_, err = d.wakes.write(entries, writeOptions{reset: true, keep: MaxWakes})
	return err
}

// Wakes returns the log, oldest first.
func (d *Dir) Wakes() ([]Wake, error) {
	var wakes []Wake
	_, err := d.wakes.read(func(_, value []byte) error {
		var wake Wake
		if err := json.Unmarshal(value, &wake); err != nil {
			return fmt.Errorf("%w: %w", ErrDamaged, err)
		}
		wakes = append(wakes, wake)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return wakes, nil
}
