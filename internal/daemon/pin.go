package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/host/warm"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// pins keeps parts of a volume in the cache.
type pins struct {
	v    *volume
	mu   sync.Mutex
	list []Pin
}

// WarmRequest asks for parts of a volume to be brought into the cache.
type WarmRequest struct {
	Volume string `json:"volume"`
	// Data and Metadata are each in order. Metadata is evicted last.
	Data     []cache.Range `json:"data"`
	Metadata []cache.Range `json:"metadata"`
}

// Warmed is the outcome of Warm.
type Warmed struct {
	Volume string `json:"volume"`
	Bytes  int64  `json:"bytes"`
	// FetchedBytes were not cached before.
	FetchedBytes int64 `json:"fetched_bytes"`
	// CacheBytes is the room that it all takes, in whole sets.
	CacheBytes int64 `json:"cache_bytes"`
}

// Warm fills the cache, and wakes the disk if anything is missing.
var Warm = live("warm", func(d *Daemon, ctx context.Context, request WarmRequest, send func(Progress)) (Warmed, error) {
	v, err := d.find(request.Volume)
	if err != nil {
		return Warmed{}, err
	}
	return v.pins.warm(ctx, request, send)
})

func (p *pins) warm(ctx context.Context, request WarmRequest, send func(Progress)) (Warmed, error) {
	v := p.v
	all := slices.Concat(request.Data, request.Metadata)
	if err := cmp.Or(v.d.refuseIfAway(), p.checkRanges(all)); err != nil {
		return Warmed{}, err
	}
	header, before := v.d.site.header, v.engine.Stats().Counts.FilledBytes
	result := Warmed{Volume: v.name, Bytes: lengthOf(all), CacheBytes: lengthOf(warm.Merge(all, header.SetSize))}
	if result.CacheBytes > header.Capacity {
		return result, fmt.Errorf("this would take %v in sets of %v, and the cache holds %v. Nothing was fetched. Name less",
			units.Size(result.CacheBytes), units.Size(header.SetSize), units.Size(header.Capacity))
	}
	send = throttle(send)
	err := v.engine.Warm(ctx, request.Metadata, cache.Meta, func(done int64) { send(Progress{Done: done, Total: result.Bytes}) })
	if first := lengthOf(request.Metadata); err == nil {
		err = v.engine.Warm(ctx, request.Data, 0, func(done int64) { send(Progress{Done: first + done, Total: result.Bytes}) })
	}
	result.FetchedBytes = min(result.Bytes, v.engine.Stats().Counts.FilledBytes-before)
	if interrupted(err) {
		return result, errors.New("warming was interrupted. What was fetched stays cached")
	} else if err != nil {
		return result, fmt.Errorf("volume %s was not fully warmed: %w. No data is at risk. See 'ssdcached status'", v.name, err)
	}
	return result, nil
}

func (p *pins) checkRanges(ranges []cache.Range) error {
	size := p.v.engine.Info().Size
	for _, r := range ranges {
		if r.Offset < 0 || r.Length <= 0 || r.Length > size-r.Offset {
			return message.Refuse("%d bytes at offset %d are not within volume %s, which has %d", r.Length, r.Offset, p.v.name, size)
		}
	}
	return nil
}

func lengthOf(ranges []cache.Range) (total int64) {
	for _, r := range ranges {
		total += r.Length
	}
	return total
}

// Pin is a named part of a volume that is never evicted.
type Pin struct {
	Name string `json:"name"`
	// Sets holds the offset and length of each run of pinned sets.
	Sets [][2]int64 `json:"sets"`
}

// Pinned describes a pin to people.
type Pinned struct {
	Volume     string `json:"volume"`
	Name       string `json:"name"`
	CacheBytes int64  `json:"cache_bytes"`
}

// PinRequest warms parts of a volume and keeps them. It replaces a pin of the same name.
type PinRequest struct {
	WarmRequest
	Name string `json:"name"`
}

// AddPin pins, and fetches what is missing.
var AddPin = live("pin", func(d *Daemon, ctx context.Context, request PinRequest, send func(Progress)) (Pinned, error) {
	v, err := d.find(request.Volume)
	if err != nil {
		return Pinned{}, err
	}
	all := slices.Concat(request.Data, request.Metadata)
	if err := cmp.Or(v.d.refuseIfAway(), v.pins.checkRanges(all)); err != nil {
		return Pinned{}, err
	}
	pin := Pin{Name: request.Name}
	for _, r := range warm.Merge(all, d.site.header.SetSize) {
		pin.Sets = append(pin.Sets, [2]int64{r.Offset, min(r.Length, v.engine.Info().Size-r.Offset)})
	}
	if err := v.pins.change(func(pins []Pin) []Pin { return append(without(pins, pin.Name), pin) }); err != nil {
		return Pinned{}, err
	}
	if _, err := v.pins.warm(ctx, request.WarmRequest, send); err != nil {
		return Pinned{}, fmt.Errorf("%w. The pin stands: run this again to fetch the rest", err)
	}
	return pin.describe(v.name), nil
})

// UnpinRequest names pins to remove, on one volume or on any.
type UnpinRequest struct {
	Volume string   `json:"volume"`
	Names  []string `json:"names"`
}

// RemovePins lets the data be evicted again.
var RemovePins = command("unpin", func(d *Daemon, _ context.Context, request UnpinRequest, _ func(control.None)) (removed []Pinned, err error) {
	volumes := d.list()
	if request.Volume != "" {
		if volumes, err = d.findAll([]string{request.Volume}); err != nil {
			return nil, err
		}
	}
	existing := describePins(volumes)
	for _, name := range request.Names {
		if !slices.ContainsFunc(existing, func(pin Pinned) bool { return pin.Name == name }) {
			return nil, message.Refuse("%q is not pinned", name).Next("'ssdcached pin --list' shows what is")
		}
	}
	for _, pin := range existing {
		if v := d.named(pin.Volume); v != nil && slices.Contains(request.Names, pin.Name) {
			if err := v.pins.change(func(pins []Pin) []Pin { return without(pins, pin.Name) }); err != nil {
				return nil, err
			}
			removed = append(removed, pin)
		}
	}
	return removed, nil
})

// ListPins describes every pin.
var ListPins = command("pins", func(d *Daemon, _ context.Context, _ control.None, _ func(control.None)) ([]Pinned, error) {
	return describePins(d.list()), nil
})

func describePins(volumes []*volume) []Pinned {
	list := []Pinned{}
	for _, v := range volumes {
		v.pins.mu.Lock()
		for _, pin := range v.pins.list {
			list = append(list, pin.describe(v.name))
		}
		v.pins.mu.Unlock()
	}
	return list
}

func (p Pin) describe(volume string) Pinned {
	return Pinned{volume, p.Name, lengthOf(rangesOf([]Pin{p}))}
}

func without(pins []Pin, name string) []Pin {
	return slices.DeleteFunc(pins, func(pin Pin) bool { return pin.Name == name })
}

func rangesOf(pins []Pin) (ranges []cache.Range) {
	for _, pin := range pins {
		for _, run := range pin.Sets {
			ranges = append(ranges, cache.Range{Offset: run[0], Length: run[1]})
		}
	}
	return ranges
}

func (p *pins) change(change func([]Pin) []Pin) error {
	v := p.v
	p.mu.Lock()
	defer p.mu.Unlock()
	defer v.health.KeepCopies()
	pins := change(slices.Clone(p.list))
	stored, _ := json.Marshal(pins) // plain data
	if len(stored) > state.MaxValueSize {
		return message.Refuse("the volume's pins would be in too many pieces to store").Next("Pin less, or use 'ssdcached warm'")
	}
	if err := p.enforce(pins); err != nil {
		return message.Refuse("%w", err).Next("Pin less, or see 'ssdcached pin --list'")
	}
	if err := v.d.keeper.put(map[string][]byte{"pins/" + v.key: stored}); err != nil {
		return errors.Join(message.Refuse("the pins could not be stored: %w", err), p.enforce(p.list))
	}
	p.list = pins
	return nil
}

func (p *pins) enforce(pins []Pin) error {
	if p.v.d.site.away != nil { // a stand-in has no room for them
		return nil
	}
	return p.v.engine.SetPins(rangesOf(pins))
}

func (p *pins) restore() {
	v := p.v
	p.list = load[[]Pin](v.d.site.state, "pins/"+v.key)
	v.d.warnIf(p.enforce(p.list), "the stored pins are not in force")
	v.health.KeepCopies()
}
