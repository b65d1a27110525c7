package diskmodel

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// Limits of what counts as a hard disk.
const (
	MinRPM = 3000
	MaxRPM = 20000

	maxFileSize = 1 << 20
	maxZones    = 256
	maxTimeMs   = 1000
)

// Parse reads a model as `calibrate --json` prints it, in UTF-8. Other fields are ignored.
func Parse(r io.Reader) (*Model, error) {
	text, err := io.ReadAll(io.LimitReader(r, maxFileSize+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxFileSize {
		return nil, errors.New("over 1 MiB, so not a drive model")
	}
	var model Model
	var present struct {
		C0       *float64 `json:"c0_ms"`
		C1       *float64 `json:"c1_ms"`
		Spinning *bool    `json:"spinning"`
	}
	if err := cmp.Or(json.Unmarshal(text, &model), json.Unmarshal(text, &present)); err != nil {
		return nil, fmt.Errorf("not a drive model in JSON: %w", err)
	}
	if present.Spinning != nil && !*present.Spinning {
		return nil, errors.New("holds no model: the device did not behave like a spinning disk")
	}
	if present.C0 == nil || present.C1 == nil {
		return nil, errors.New("not a drive model: it needs rotation_ms, c0_ms, c1_ms and d_th")
	}
	if err := model.Validate(); err != nil {
		return nil, err
	}
	return &model, nil
}

// Validate refuses figures that no hard disk has.
func (m *Model) Validate() error {
	within := func(value, least, most float64) bool { return value >= least && value <= most }
	switch {
	case !within(m.RotationMs, 60_000.0/MaxRPM, 60_000.0/MinRPM):
		return fmt.Errorf("rotation_ms is %g, but a hard disk turns once in 3 to 20 ms", m.RotationMs)
	case !within(m.C0, 0, maxTimeMs) || !within(m.C1, 0, maxTimeMs):
		return fmt.Errorf("c0_ms and c1_ms are %g and %g, but must lie between 0 and %d", m.C0, m.C1, maxTimeMs)
	case !within(m.DTh, 1e-4, 1):
		return fmt.Errorf("d_th is %g, but must lie between 0.0001 and 1", m.DTh)
	case m.Capacity < 0 || m.ReadSize < 0:
		return errors.New("capacity_bytes and read_bytes cannot be negative")
	case len(m.Zones) > maxZones:
		return fmt.Errorf("there are %d zones, and the limit is %d", len(m.Zones), maxZones)
	}
	for i, throughput := range m.Zones {
		if !within(throughput, 1e5, 1e12) {
			return fmt.Errorf("zone %d moves %g bytes a second, which no disk does", i+1, throughput)
		}
	}
	return nil
}
