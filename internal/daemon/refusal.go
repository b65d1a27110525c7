package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// refusalError says why a device is not taken for a volume's disk, and how to answer that.
type refusalError struct {
	text  string
	cause identity.Cause
}

func (e refusalError) Error() string { return e.text }

// explainer words what is wrong with a volume's disk.
type explainer struct {
	info  cache.VolumeInfo
	usage cache.Usage
	ssd   string
	try   attempt
	flags []string // that lead a command to this cache
}

func (v *volume) explainer(try attempt) explainer {
	s := v.d.site
	return explainer{v.engine.Info(), v.engine.Usage(), s.path, try, s.flags(s.state == nil || v.d.keeper.recordIsAnothers.Load())}
}

func (s *site) flags(byPath bool) (flags []string) {
	if byPath {
		flags = append(flags, "--cache", ShellWord(s.path))
	}
	if dir := s.stateDir.Path(); dir != control.Canonical(config.DefaultStateDir) {
		flags = append(flags, "--state-dir", ShellWord(dir))
	}
	return flags
}

func (x explainer) risk() string {
	if x.usage.DirtyBytes == 0 {
		return "Nothing is dirty"
	}
	return fmt.Sprintf("The cache keeps %v that the disk lacks, written since %s", units.Size(x.usage.DirtyBytes), when(x.usage.DirtySince))
}

func (x explainer) disk() string {
	if wasFile(x.info.Identity, x.info.Path) || x.info.Identity == "" {
		return x.info.Path
	}
	return fmt.Sprintf("%s, last seen at %s", x.info.Identity, x.info.Path)
}

func (x explainer) command(verb string, flags ...string) string {
	return strings.Join(slices.Concat([]string{"ssdcached", verb, x.info.Name}, flags, x.flags), " ")
}

// answer spells a command that answers a refusal, and repeats what was already said of the device.
func (x explainer) answer(flags ...string) string {
	if x.try.Path != "" && !slices.Contains(flags, "--backing") {
		flags = append(flags, "--backing", ShellWord(x.try.Path))
	}
	if x.try.Clone && !slices.Contains(flags, "--clone") {
		flags = append(flags, "--clone")
	}
	if x.try.toDetach {
		return x.command("detach", flags...)
	}
	return x.command("drain", flags...)
}

func (x explainer) refusal(r storedRefusal, twin string, inUse bool) string {
	abandon, clone := "'"+x.command("detach", "--abandon")+"'", "'"+x.answer("--backing", ShellWord(r.Path), "--clone")+"'"
	var finding, advice string
	switch r.Cause {
	case identity.NewName:
		finding = "has another name than the volume's disk, but like contents: it is that disk behind another bridge or driver, or a copy of it"
		advice = fmt.Sprintf("If it is the disk or an exact copy, run %s. If it is an older backup, %s drops the cache's writes and leaves it as it is", clone, abandon)
	case identity.Stranger:
		finding = "is not the volume's disk, which is " + x.disk()
		advice = fmt.Sprintf("Connect that; if it is gone for good, run %s. A copy of it is taken with --backing and --clone, and a new disk with 'ssdcached attach'", abandon)
	case identity.HasTwin:
		finding = fmt.Sprintf("and %s could each be the volume's disk", cmp.Or(twin, "another device"))
		advice = fmt.Sprintf("Name the one that is: '%s'", x.answer("--backing", "DISK", "--clone"))
	case identity.CutShort:
		finding = fmt.Sprintf("is smaller than the volume's %v", units.Size(x.info.Size))
		advice = fmt.Sprintf("Give it its size again and run '%s'; or run %s, which drops the cache's writes", x.answer(), abandon)
	case identity.WrongSector:
		finding = fmt.Sprintf("has larger sectors than the volume's, of %d bytes", x.info.SectorSize)
		advice = fmt.Sprintf("Connect it as it was before, and run '%s'", x.answer())
	default:
		finding, advice = x.doubt(r.Cause), x.choices(r.Path, inUse)
	}
	return fmt.Sprintf("volume %s: %s %s. Nothing was written to it. %s. %s", x.info.Name, r.Path, finding, x.risk(), advice)
}

func (x explainer) doubt(cause identity.Cause) string {
	switch cause {
	case identity.Written:
		return "was changed behind the cache's back, as by a mount, a repair or a restore"
	case identity.Nameless:
		return "has no name to know it by, and is not as the cache left its disk: it was changed, or is another"
	case identity.OldCache:
		return fmt.Sprintf("has been served through another cache, a later copy of this one, or none, since %s was last used. If such a cache is at hand, use it instead", x.ssd)
	}
	return "may have been changed: the blocks that would show it can't be read, or are not on record"
}

func (x explainer) choices(path string, inUse bool) string {
	if inUse {
		return fmt.Sprintf("The volume is in use, and its user would write what it remembers over the disk. Unmount it, then run '%s'", x.answer("--if-changed", "keep-disk"))
	}
	return fmt.Sprintf("Choose:\n"+
		"  %s    drops the cache's writes, and fails a mount that is still in use; right if the bare disk was mounted or repaired, or was restored without the cache\n"+
		"  %s   lays them over the disk, and lets such a mount go on; right if disk and cache come from one backup, or nothing has changed where they go\n"+
		"Then run fsck. To keep both, copy %s and %s first",
		x.answer("--if-changed", "keep-disk"), x.answer("--if-changed", "keep-cache"), path, x.ssd)
}

// explainFailure is for a disk that could not be judged.
func (v *volume) explainFailure(err error) error {
	x := v.explainer(attempt{})
	if errors.Is(err, errDiskAbsent) {
		return fmt.Errorf("volume %[1]s: %[2]w: it is %[3]s. %[4]s. Connect it again, or name its new place with --backing; if it is gone for good, run '%[5]s'",
			v.name, err, x.disk(), x.risk(), x.command("detach", "--abandon"))
	}
	return fmt.Errorf("volume %s cannot use its disk: %w. %s. Put that right and try again", v.name, err, x.risk())
}

// ShellWord quotes text for a command that a person will paste.
func ShellWord(text string) string {
	if strings.Trim(strings.ToLower(text), "abcdefghijklmnopqrstuvwxyz0123456789/._-") == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
