package daemon

import (
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// ties lists what a volume may have in common with others.
func (v *volume) ties() []string {
	notes := v.Info().Notes
	ties := strings.Fields(notes[notePools] + " " + notes[noteNewPools])
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.settings.Group != "" {
		ties = append(ties, "group="+v.settings.Group)
	}
	return ties
}

// regroup has volumes written back together if a chain of ties joins them.
func (d *Daemon) regroup() {
	d.groupLock.Lock()
	defer d.groupLock.Unlock()
	var groups [][]*cache.Volume
	tied := map[string]*cache.Volume{}
	for _, v := range d.list() {
		joined := []*cache.Volume{v.Volume}
		for _, tie := range v.ties() {
			if i := slices.IndexFunc(groups, func(g []*cache.Volume) bool { return slices.Contains(g, tied[tie]) }); i >= 0 {
				joined, groups = append(joined, groups[i]...), slices.Delete(groups, i, i+1)
			}
			tied[tie] = v.Volume
		}
		groups = append(groups, joined)
	}
	d.cache.SetGroups(groups)
	d.dirtied.Raise()
}

// withGroups adds the volumes that are written back together with these.
func (d *Daemon) withGroups(volumes []*volume) []*volume {
	for _, other := range d.list() {
		if !slices.Contains(volumes, other) && slices.ContainsFunc(volumes, func(v *volume) bool { return slices.Contains(v.Group(), other.Volume) }) {
			volumes = append(volumes, other)
		}
	}
	return volumes
}
