package state

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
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
	value, err := json.Marshal(wake)
	if err != nil {
		return err
	}
	key := binary.BigEndian.AppendUint64(nil, uint64(max(wake.Time.UnixNano(), 0)))
	return d.wakes.writeThroughDamage([]entry{{append(key, wake.Volume...), value}}, writeOptions{keep: keep})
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
