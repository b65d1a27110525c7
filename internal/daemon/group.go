package daemon

import (
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

// ties lists what a volume may have in common with others.
func (u *usage) ties() []string {
	v := u.v
	notes := v.engine.Info().Notes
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
		joined := []*cache.Volume{v.engine}
		for _, tie := range v.usage.ties() {
			if i := slices.IndexFunc(groups, func(g []*cache.Volume) bool { return slices.Contains(g, tied[tie]) }); i >= 0 {
				joined, groups = append(joined, groups[i]...), slices.Delete(groups, i, i+1)
			}
			tied[tie] = v.engine
		}
		groups = append(groups, joined)
	}
	d.cache.SetGroups(groups)
	d.keeper.dirtied.Raise()
}

// withGroups adds the volumes that are written back together with these.
func (d *Daemon) withGroups(volumes []*volume) []*volume {
	for _, other := range d.list() {
		if !slices.Contains(volumes, other) && slices.ContainsFunc(volumes, func(v *volume) bool { return slices.Contains(v.engine.Group(), other.engine) }) {
			volumes = append(volumes, other)
		}
	}
	return volumes
}
