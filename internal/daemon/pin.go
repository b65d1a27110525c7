package daemon

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// pins keeps parts of a volume in the cache.
type pins struct {
	v    *volume
	mu   sync.Mutex
	list []Pin
	// outgrown has, by a pin's name, why it could not follow its files.
	outgrown sync.Map
}

// Pin is a named part of a volume that is never evicted.
type Pin struct {
	Name string `json:"name"`
	// Sets holds the offset and length of each run of pinned sets.
	Sets [][2]int64 `json:"sets"`
	// Paths are those of the files that it follows, where they are not its name.
	Paths []string `json:"paths,omitempty"`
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
	Name  string   `json:"name"`
	Paths []string `json:"paths,omitempty"`
}

// AddPin pins, and fetches what is missing.
var AddPin = live("pin", func(d *Daemon, ctx context.Context, request PinRequest, send func(Progress)) (Pinned, error) {
	v, err := d.find(request.Volume)
	if err != nil {
		return Pinned{}, err
	}
	request.WarmRequest = v.pins.complete(request.WarmRequest)
	all := slices.Concat(request.Data, request.Metadata)
	if err := cmp.Or(v.d.refuseIfAway(), v.pins.checkRanges(all)); err != nil {
		return Pinned{}, err
	}
	pin := Pin{Name: request.Name, Sets: v.pins.runsOf(all), Paths: request.Paths}
	defer d.files.changed.Raise()
	defer v.pins.outgrown.Delete(pin.Name)
	if err := v.pins.change(func(pins []Pin) []Pin { return append(without(pins, pin.Name), pin) }); err != nil {
		return Pinned{}, err
	}
	if _, err := v.pins.warm(ctx, request.WarmRequest, send); err != nil {
		return Pinned{}, fmt.Errorf("%w. The pin stands: run this again to fetch the rest", err)
	}
	return pin.describe(v.name), nil
})

func (p *pins) runsOf(ranges []cache.Range) (runs [][2]int64) {
	for _, r := range p.inSets(ranges) {
		runs = append(runs, [2]int64{r.Offset, r.Length})
	}
	return runs
}

// addPaths lists the pins that follow their files. The name of any other is no path, or that of a device.
func (p *pins) addPaths(paths map[string][]string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, pin := range p.list {
		if strings.ContainsRune(fmt.Sprint(pin.Name, pin.Paths), utf8.RuneError) {
			continue // JSON has changed a name that was not UTF-8
		} else if len(pin.Paths) > 0 {
			paths[pin.Name] = pin.Paths
		} else if filepath.IsAbs(pin.Name) && !isDevicePath(pin.Name) {
			paths[pin.Name] = []string{pin.Name}
		}
	}
}

// move gives a pin the places that its files have now. If they are too many, it keeps the old ones and says so.
// If they are partial, it keeps the old ones as well.
func (p *pins) move(name string, ranges []cache.Range, partial bool) {
	p.mu.Lock()
	if i := slices.IndexFunc(p.list, func(pin Pin) bool { return pin.Name == name }); partial && i >= 0 {
		ranges = append(rangesOf(p.list[i:i+1]), ranges...)
	}
	runs := p.runsOf(ranges)
	stale := func(pin Pin) bool { return pin.Name == name && !slices.Equal(pin.Sets, runs) }
	moved := slices.ContainsFunc(p.list, stale)
	p.mu.Unlock()
	if p.outgrown.Delete(name); !moved {
		return
	}
	err := p.change(func(pins []Pin) []Pin {
		if i := slices.IndexFunc(pins, stale); i >= 0 {
			pins[i].Sets = runs
		}
		return pins
	})
	if err != nil {
		p.outgrown.Store(name, err)
	}
}

// problems names no path, as the status is not root's alone.
func (p *pins) problems() (problems []string) {
	for _, err := range p.outgrown.Range {
		problems = append(problems, fmt.Sprintf("a pin has not followed its files: %v", err))
	}
	if uncached := p.v.engine.UncachedPins(); uncached > 0 {
		problems = append(problems, fmt.Sprintf("%v that is pinned is not cached. No data is at risk. "+
			"It comes in when the disk is next up, unless the mode is pass-through", units.Size(uncached)))
	}
	return problems
}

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
			v.pins.outgrown.Delete(pin.Name)
			d.files.changed.Raise()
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
