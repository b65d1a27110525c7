package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// SetRequest changes the settings of the named volumes, or with no name of all.
type SetRequest struct {
	Volumes  []string         `json:"volumes"`
	Settings config.Overrides `json:"settings"`
}

// Changed is a volume's settings after Set.
type Changed struct {
	Name     string           `json:"name"`
	Settings config.Overrides `json:"settings"`
	Warnings []string         `json:"warnings,omitempty"`
}

// Set changes settings at once, and stores them with the volume.
var Set = command("set", func(d *Daemon, _ context.Context, request SetRequest, _ func(control.None)) (results []Changed, err error) {
	if _, err := config.DefaultSettings().With(request.Settings); err != nil {
		return nil, err
	}
	volumes, err := d.findAll(request.Volumes)
	if err != nil {
		return nil, err
	} else if len(volumes) == 0 {
		return nil, errNoVolumes
	} else if slices.ContainsFunc(volumes, (*volume).unproven) { // the SSD hears only of the others
		return nil, d.refuseIfAway()
	}
	for _, v := range volumes {
		result := Changed{Name: v.name}
		err := v.relabel(func(label *cache.Label) { maps.Copy(label.Notes, request.Settings) })
		if _, ok := request.Settings["mode"]; ok && v.now().goal == leave {
			err = errors.Join(err, v.aim(stay))
			result.Warnings = append(result.Warnings, "the detach of "+v.name+" is called off")
		}
		if err != nil && !d.serving {
			return nil, fmt.Errorf("the settings of %s could not be stored: %w. Run 'ssdcached check'", v.name, err)
		} else if err != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the change lasts until the daemon stops, as it could not be stored: %v", err))
		}
		result.Warnings = append(result.Warnings, v.override(request.Settings)...)
		if err := v.configureDrives(); err != nil {
			result.Warnings = append(result.Warnings, fmt.Sprintf("the drives keep their power method: %v", err))
		}
		result.Settings = v.status().Settings
		results = append(results, result)
	}
	return results, nil
})

// override puts settings in force, and warns of those that the configuration will undo.
func (v *volume) override(changes config.Overrides) (warnings []string) {
	v.mu.Lock()
	maps.Copy(v.live, changes)
	v.mu.Unlock()
	v.configure()
	v.d.regroup()
	c := v.d.config.Load()
	configured := c.Settings(v.name).Text()
	wanted, _ := c.Settings(v.name).With(changes) // checked by the caller
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		if _, ok := c.Overrides(v.name)[key]; ok && configured[key] != wanted.Text()[key] {
			warnings = append(warnings, fmt.Sprintf("the configuration file or a flag of serve sets %s of %s to %s, and wins at the next start", key, v.name, configured[key]))
		}
	}
	return warnings
}
