package daemon

import (
	"context"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/daemon/frontend"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Keys of a volume's notes: the pools that its disk shows, and those that the cache or the kernel has shown.
const (
	notePools    = "pools"
	noteNewPools = "new-pools"
)

// mostPools bounds a note. The latest are kept.
const mostPools = 16

func poolsText(pools []string) string {
	return strings.Join(pools[max(0, len(pools)-mostPools):], " ")
}

// noteDiskPools is how a volume leaves a group: only once its disk shows it, with nothing left to write back.
func (u *usage) noteDiskPools(pools []string) {
	v := u.v
	stacked, clean := u.stackedPools(), v.engine.Standing().AsOf.IsZero() && v.engine.Usage().DirtyBytes == 0
	v.d.warnIf(v.relabel(func(label *cache.Label) {
		known := slices.Concat(strings.Fields(label.Notes[notePools]+" "+label.Notes[noteNewPools]), stacked)
		if clean {
			known = stacked
		}
		label.Notes[notePools], label.Notes[noteNewPools] = poolsText(pools), poolsText(addPools(nil, known, pools))
	}), "the disk's pools could not be noted")
	v.d.regroup()
}

func addPools(list, more, except []string) []string {
	for _, pool := range more {
		if !slices.Contains(list, pool) && !slices.Contains(except, pool) {
			list = append(list, pool)
		}
	}
	return list
}

func (u *usage) joinPools(pools []string) {
	v := u.v
	if len(addPools(nil, pools, u.ties())) == 0 {
		return
	}
	v.d.warnIf(v.relabel(func(label *cache.Label) {
		label.Notes[noteNewPools] = poolsText(addPools(strings.Fields(label.Notes[noteNewPools]), pools, nil))
	}), "the volume's pools could not be noted")
	v.d.regroup()
}

// stackedPools asks the kernel, which also knows of pools above an encrypted volume.
func (u *usage) stackedPools() []string {
	block, ok := u.v.front.served().(frontend.Block)
	if !ok {
		return nil
	}
	pools, err := block.Pools()
	u.v.d.warnIf(err, "the volume may be written back apart from its pool")
	return pools
}

// findCachedPools finds a pool that was made through the volume, and has not reached the disk.
func (u *usage) findCachedPools(ctx context.Context) {
	v := u.v
	if len(v.d.list()) == 1 {
		return
	}
	starts, parts := *u.starts.Load(), map[int64][]byte{}
	for _, start := range starts {
		parts[start] = v.engine.Peek(start, poolLabelsEnd)
	}
	pools, err := v.d.site.devices.Pools(ctx, v.engine.Info().Size, parts, starts[1:])
	if ctx.Err() == nil {
		v.d.warnIf(err, "the volume may be written back apart from its pool")
	}
	u.joinPools(pools)
}

// poolLabelsEnd takes in ZFS's first two labels, and LVM's description of its group.
const poolLabelsEnd = 1 << 20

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
