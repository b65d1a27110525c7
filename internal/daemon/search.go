package daemon

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

var errDiskAbsent = errors.New("its disk is absent")

// finder looks for a volume's disk. The volume's admin lock guards it.
type finder struct {
	v          *volume
	looks      map[device.Facts]look // at the devices that might be the disk
	turnedAway device.Facts          // the last of them that was refused
}

// candidate is a device that may be a volume's disk.
type candidate struct {
	device.Facts
	name identity.Name
	// expected says that it is where the disk was, or was said to be.
	expected bool
	look
	// twin is the path of another device that fits as well, or empty.
	twin string
}

// look is what reading a device showed.
type look struct{ stamp, blocks, content identity.Sign }

// fit ranks how much speaks for a device. Zero is nothing.
func (c candidate) fit() int {
	signs := []bool{c.expected, c.content == identity.Matches, c.blocks == identity.Matches && (c.expected || c.content != identity.Differs)}
	if c.name != identity.OtherName && c.name != identity.LostName {
		signs = append(signs, c.content == identity.Matches, c.blocks == identity.Matches)
	}
	fit := 0
	for weight, has := range signs {
		if has {
			fit |= 1 << weight
		}
	}
	return fit
}

// rivals reports whether a device has as good a claim as the chosen one. Blank disks look alike, so
// one without a content name counts only if its hardware name is no different.
func (c candidate) rivals(chosen candidate) bool {
	return c.content == identity.Matches || c.blocks == identity.Matches && c.Name == chosen.Name
}

// search picks the device that is most likely the volume's disk, for the engine to judge. It claims
// none, and reads none if the hardware name decides. The caller holds admin.
func (f *finder) search(ctx context.Context, given string) (candidate, error) {
	v := f.v
	if given != "" {
		facts, err := v.d.site.devices.Look(given)
		if err == nil && v.d.belongsToAnother(v, facts) {
			err = fmt.Errorf("%s is the disk of another volume", given)
		}
		return f.candidateOf(facts, true), err
	}
	list, failure := f.candidates()
	if own := slices.IndexFunc(list, func(c candidate) bool { return c.name == identity.OwnName }); own >= 0 {
		return f.withNamesake(list[own], list), nil
	}
	switch {
	case failure != nil:
		return candidate{}, failure
	case len(list) == 1 && list[0].expected:
		return list[0], nil
	}
	return f.chooseByContents(ctx, list)
}

// candidates lists the devices at the places where the disk may be, and those of its name or size.
func (f *finder) candidates() (list []candidate, err error) {
	v := f.v
	s, info := v.d.site, v.engine.Info()
	listed, _ := v.d.config.Load().Volume(v.name)
	paths := []string{listed.Backing, f.besideCache(), info.Path}
	var fits func(device.Facts) bool
	if !wasFile(info.Identity, info.Path) {
		fits = func(facts device.Facts) bool {
			// Only a disk without a name has to be looked for among the larger ones.
			mayHaveGrown := facts.Size > info.Size && facts.Trust == device.NoName && compareName(info.Label, facts) == identity.NoName
			return facts.Name != "" && facts.Name == info.Identity || facts.Size == info.Size || mayHaveGrown
		}
	}
	var swapped []string
	for _, other := range v.d.list() {
		swapped = append(swapped, other.engine.Info().Path)
	}
	found, err := s.lookFor(slices.Concat(paths, swapped), fits)
	ssd, _ := s.devices.Look(s.path) // if that is missed, the check for overlaps refuses it
	for _, facts := range found {
		c := f.candidateOf(facts, slices.Contains(paths, facts.Path) || facts.Name != "" && facts.Name == info.Identity)
		if c.name == identity.OwnName || (c.expected || fits != nil && fits(facts)) && facts.Key != ssd.Key && !v.d.belongsToAnother(v, facts) {
			list = append(list, c)
		}
	}
	slices.SortStableFunc(list, func(a, b candidate) int {
		return trueFirst(a.name == identity.BridgeName, b.name == identity.BridgeName)
	})
	return list, err
}

// besideCache is where the disk file would be, had it been moved or copied with the cache's.
func (f *finder) besideCache() string {
	v := f.v
	if v.d.site.away != nil {
		return v.d.site.besideState(v.engine.Info().ID)
	}
	label := v.engine.Info().Label
	return movedWith(label.Path, filepath.Dir(label.Notes[noteCachePath]), filepath.Dir(v.d.site.path))
}

func (d *Daemon) belongsToAnother(self *volume, facts device.Facts) bool {
	return slices.ContainsFunc(d.list(), func(v *volume) bool {
		l := v.disk()
		return v != self && (l != nil && l.facts.Key == facts.Key || compareName(v.engine.Info().Label, facts) == identity.OwnName)
	})
}

func (f *finder) candidateOf(facts device.Facts, expected bool) candidate {
	c := candidate{Facts: facts, name: compareName(f.v.engine.Info().Label, facts), expected: expected}
	if c.File && (c.name == identity.OtherName || c.name == identity.LostName) && f.originalsGone() {
		// A file that a later copy of the cache has served did not come from one backup with this copy.
		if c.name = identity.MovedName; identity.Compare(f.v.engine.Info().Notes[noteLaterDisk], facts.Name) == identity.Matches {
			c.name = identity.OwnName
		}
	}
	return c
}

// originalsGone reports whether both the cache file and the disk file have given way to copies.
func (f *finder) originalsGone() bool {
	s, label := f.v.d.site, f.v.engine.Info().Label
	return wasFile(label.Identity, label.Path) && s.ssd.IsFile() && s.key != label.Notes[noteCacheKey] && !s.originalIsPresent() &&
		s.isGone(label.Path, func(disk device.Facts) bool { return disk.Name == label.Identity }) &&
		s.isGone(label.Notes[noteCachePath], func(ssd device.Facts) bool {
			return keyOf(s.header.ID, ssd.Name, ssd.Path) == label.Notes[noteCacheKey]
		})
}

// withNamesake notes a file that lies beside a copy of the cache as the disk does beside the original.
// Only a person knows which of the two that copy is meant for.
func (f *finder) withNamesake(own candidate, list []candidate) candidate {
	v := f.v
	for _, other := range list {
		if other.Path == f.besideCache() && other.Key != own.Key && (v.unproven() || v.d.site.key != v.engine.Info().Notes[noteCacheKey]) {
			own.twin = other.Path
		}
	}
	return own
}

func (f *finder) chooseByContents(ctx context.Context, list []candidate) (best candidate, err error) {
	for i := range list {
		c := &list[i]
		c.look, err = f.lookAt(ctx, c.Facts)
		switch {
		case err != nil && (c.expected || c.Name == f.v.engine.Info().Identity):
			return candidate{}, fmt.Errorf("%s may be its disk, and can't be read: %w", c.Path, err)
		case c.stamp != identity.NoSign, c.name == identity.BridgeName && c.blocks == identity.Matches:
			return *c, nil
		case c.fit() > best.fit():
			best = *c
		}
	}
	// A blank disk elsewhere, with a name of its own, is nothing like ours.
	if best.fit() == 0 || !best.expected && best.content != identity.Matches && best.name != identity.NoName {
		return candidate{}, errDiskAbsent
	}
	for _, c := range list {
		if c.Key != best.Key && best.name != identity.BridgeName && c.rivals(best) {
			best.twin = c.Path
		}
	}
	return best, nil
}

// lookAt reads a device unless it has been read since it came, as it may be another's sleeping disk.
func (f *finder) lookAt(ctx context.Context, facts device.Facts) (seen look, err error) {
	v := f.v
	if seen, ok := f.looks[facts]; ok {
		return seen, nil
	}
	file, err := v.d.site.devices.Open(facts.Path, device.Options{ReadOnly: true, SectorSize: v.engine.Info().SectorSize})
	if err == nil {
		seen.stamp, seen.blocks, err = v.engine.Compare(file)
		_ = file.Close()
	}
	if err != nil {
		return look{}, err
	}
	if seen.stamp == identity.NoSign {
		seen.content = f.compareContent(ctx, facts.Path)
	}
	f.looks[facts] = seen
	return seen, nil
}

// compareContent gives no sign if the content name can't be read, which leaves it to the watched blocks.
func (f *finder) compareContent(ctx context.Context, path string) identity.Sign {
	v := f.v
	recorded, known := v.engine.Info().Notes[noteContent]
	if !known {
		return identity.NoSign
	}
	found, err := v.d.site.devices.Contents(ctx, path)
	switch {
	case err != nil:
		v.d.log.Warn("the device's UUIDs can't be read", "device", path, "error", err)
		return identity.NoSign
	case recorded != found.Name:
		return identity.Differs
	}
	return identity.Compare(recorded, found.Name)
}

// mayBe reports whether a device that is offered as a new disk could be this volume's.
func (f *finder) mayBe(ctx context.Context, facts device.Facts) (bool, error) {
	v := f.v
	s, info := v.d.site, v.engine.Info()
	if l := v.disk(); l != nil {
		return l.facts.Key == facts.Key, nil
	}
	name := compareName(info.Label, facts)
	if name == identity.OwnName || facts.Size < info.Size {
		return name == identity.OwnName, nil
	}
	own, found, err := s.byName(info.Identity, info.Path)
	if err != nil || found && compareName(info.Label, own) == identity.OwnName {
		return false, err
	}
	content := f.compareContent(ctx, facts.Path)
	return content == identity.Matches || content == identity.NoSign && (name == identity.BridgeName || s.same(facts.Path, info.Path)), nil
}

// isAt reports whether a path leads to the volume's device or disk.
func (f *finder) isAt(path string) bool {
	v := f.v
	s, label := v.d.site, v.engine.Info().Label
	if !filepath.IsAbs(path) {
		return false
	}
	facts, err := s.devices.Look(path)
	switch l := v.disk(); {
	case err != nil:
		return path == label.Path
	case s.same(path, v.front.address()):
		return true
	case l != nil:
		return l.facts.Key == facts.Key
	case compareName(label, facts) == identity.NoName:
		return s.same(path, label.Path)
	}
	return facts.Name == label.Identity
}

// assign says which volume a disk that the user named is meant for.
func (d *Daemon) assign(path string, volumes []*volume) (*volume, error) {
	if len(volumes) == 0 {
		return nil, errNoVolumes
	}
	for _, v := range volumes {
		if len(volumes) == 1 || v.finder.isAt(path) {
			return v, nil
		}
	}
	for _, v := range volumes {
		if d.site.same(path, v.engine.Info().Path) || d.site.same(path, v.finder.besideCache()) {
			return v, nil
		}
	}
	return nil, message.Refuse("%s is the disk of none of the volumes (%s)", path, strings.Join(d.names(), ", ")).
		Next("Leave --backing out, or add the disk with 'ssdcached attach'")
}
