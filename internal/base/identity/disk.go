// Package identity decides whether a disk, a cache, a checkpoint or a handover log is the one that
// it is taken for. Others gather the evidence; nothing here does I/O.
package identity

// Sign is what one comparison with the record shows.
type Sign uint8

// No evidence is never taken for a match.
const (
	NoSign Sign = iota
	Matches
	Differs
)

// Compare takes an empty value on either side for no evidence.
func Compare(recorded, found string) Sign {
	switch {
	case recorded == "" || found == "":
		return NoSign
	case recorded == found:
		return Matches
	}
	return Differs
}

// Name is what a device's hardware name shows.
type Name uint8

const (
	// NoName stands for none, a placeholder, or one that several devices report.
	NoName Name = iota
	// OwnName matches, and belongs to the drive, array or file itself.
	OwnName
	// BridgeName matches, but may belong to a USB enclosure that now holds another drive.
	BridgeName
	// MovedName differs, as the file was copied together with the cache's, and the originals are gone.
	MovedName
	// LostName was sound, and this device has none that is.
	LostName
	// OtherName differs.
	OtherName
)

// Hardware is a hardware name: a WWN, a serial number, an array's UUID or a file's inode.
type Hardware struct {
	Name string
	// Sound is false for none, a placeholder, or one that several devices report.
	Sound  bool
	Bridge bool
}

// Compare weighs a device's name against the recorded one.
func (recorded Hardware) Compare(found Hardware) Name {
	switch same := recorded.Name == found.Name; {
	case !recorded.Sound, same && !found.Sound:
		return NoName
	case !found.Sound:
		return LostName
	case !same:
		return OtherName
	case found.Bridge:
		return BridgeName
	}
	return OwnName
}

// Size compares a device with its volume.
type Size uint8

// LargerSectors can't take the volume's smallest writes.
const (
	SameSize Size = iota
	Larger
	Smaller
	LargerSectors
)

// Standing says whether a cache is the last one to have served a disk.
type Standing uint8

const (
	// Latest also stands for no evidence of a later one.
	Latest Standing = iota
	// Behind follows a later copy of the cache, or another cache, which left the disk with everything.
	Behind
	// BehindLoss follows one that may hold writes which neither the disk nor this cache has.
	BehindLoss
)

// Disk is the evidence on one device that may be a volume's disk.
type Disk struct {
	Name Name
	// Content compares the UUIDs of what is on it.
	Content Sign
	// Twin says that another device has as good a claim.
	Twin bool
	// Blocks compares the watched blocks.
	Blocks Sign
	// Stamp has a sign only for the very device that the record was taken from, within one boot.
	Stamp Sign
	Size  Size
	File  bool
	Cache Standing

	// What is at stake.
	Dirty, InUse bool
	// Unanswered is the cause of an earlier refusal that bears on this device.
	Unanswered Cause
}

// Verdict says what a device is to a volume.
type Verdict string

// The verdicts on a disk.
const (
	Same     Verdict = "same"
	Grown    Verdict = "grown"
	Changed  Verdict = "changed"
	Renamed  Verdict = "renamed" // probably the same, under another name
	Another  Verdict = "another"
	CantTell Verdict = "cant-tell"
)

// Cause is the finding behind a verdict other than Same. Causes are stored, so their spelling must not change.
type Cause string

// The causes.
const (
	NoCause     Cause = ""
	HasGrown    Cause = "grown"
	Written     Cause = "written"      // behind our back
	NewName     Cause = "new-name"     // with the contents that we know
	Stranger    Cause = "stranger"     // with other contents
	HasTwin     Cause = "twin"         // and no name to tell them apart
	Nameless    Cause = "nameless"     // and with contents that say neither yes nor no
	NoRecord    Cause = "no-record"    // of its contents, or they can't be read
	CutShort    Cause = "cut-short"    // to less than the volume's size
	WrongSector Cause = "wrong-sector" // size
	OldCache    Cause = "old-cache"    // see Standing
)

// Verdict classes the cause. One from a later release is CantTell.
func (c Cause) Verdict() Verdict {
	switch c {
	case NoCause:
		return Same
	case HasGrown:
		return Grown
	case Written:
		return Changed
	case NewName:
		return Renamed
	case Stranger:
		return Another
	}
	return CantTell
}

// AboutName reports whether the doubt is which device this is, and not what became of it.
func (c Cause) AboutName() bool { return c == NewName || c == Stranger || c == HasTwin }

// Unanswered returns the cause of an earlier refusal, if it still bars a device. It leaves out those
// whose evidence is found afresh each time, as they must not bar the right disk when it returns.
func (c Cause) Unanswered(sameName bool) Cause {
	switch {
	case c == HasGrown, c == Stranger, c == Nameless, c == WrongSector, c.AboutName() && !sameName:
		return NoCause
	}
	return c
}

// Keep is a person's choice between a disk and a cache that no longer fit together.
type Keep int

// Commands send these numbers to a daemon that may be of another release.
const (
	NotChosen Keep = iota
	KeepCache
	KeepDisk
)

// Answer is what a person has said of a device.
type Answer struct {
	// IsTheDisk vouches for it whatever its name.
	IsTheDisk bool
	Keep      Keep
}

// Action is what becomes of the device, and of what the cache holds.
type Action uint8

const (
	// Refuse leaves both alone.
	Refuse Action = iota
	// RefuseWhileInUse is Refuse, until the volume's user has gone.
	RefuseWhileInUse
	// Serve keeps all that the cache holds.
	Serve
	// ForgetClean serves the device, and keeps only the dirty data.
	ForgetClean
	// ForgetAll serves the device, and keeps nothing.
	ForgetAll
)

// Ruling is the decision on a device.
type Ruling struct {
	Cause  Cause
	Action Action
}

// Refused reports whether the device must be left alone.
func (r Ruling) Refused() bool { return r.Action < Serve }

// Judge decides on a device.
func (d Disk) Judge(answer Answer) Ruling {
	doubt, renamed := d.doubtOfName(), false
	if answer.IsTheDisk {
		renamed, doubt = doubt != NoCause, NoCause
	}
	switch {
	case doubt != NoCause && doubt != Nameless:
		return Ruling{doubt, Refuse}
	case d.Size == Smaller:
		return Ruling{CutShort, Refuse}
	case d.Size == LargerSectors:
		return Ruling{WrongSector, Refuse}
	}
	if doubt == NoCause {
		doubt = d.doubtOfContents()
	}
	switch {
	case doubt == NoCause && renamed:
		// A copy that is not quite exact would differ from the clean data, which would hide that for a while.
		return Ruling{NewName, ForgetClean}
	case doubt == NoCause && d.Size == Larger:
		return Ruling{HasGrown, Serve}
	case doubt == NoCause:
		return Ruling{NoCause, Serve}
	case answer.Keep == KeepCache:
		return Ruling{doubt, ForgetClean}
	case answer.Keep == KeepDisk && d.InUse:
		return Ruling{doubt, RefuseWhileInUse}
	case answer.Keep == KeepDisk:
		return Ruling{doubt, ForgetAll}
	case !d.atStake() && (answer.IsTheDisk || d.beyondDoubt()):
		return Ruling{Written, ForgetClean}
	}
	return Ruling{doubt, Refuse}
}

func (d Disk) atStake() bool {
	return d.Dirty || d.InUse || d.Cache == BehindLoss && d.Name != MovedName || d.Unanswered != NoCause && !d.Unanswered.AboutName()
}

// beyondDoubt reports whether the hardware name decides which device this is.
func (d Disk) beyondDoubt() bool {
	return d.Name == OwnName || d.Stamp != NoSign || d.Name == BridgeName && d.Content == Matches
}

// written allows for a file's growth, which moves its stamp.
func (d Disk) written() bool {
	return d.Blocks == Differs || d.Stamp == Differs && (d.Size != Larger || !d.File)
}

func (d Disk) asWeLeftIt() bool { return !d.written() && (d.Blocks == Matches || d.Stamp == Matches) }

// doubtOfName asks which device this is. Matching blocks outrank the content name, whose record
// lags behind a write-back.
func (d Disk) doubtOfName() Cause {
	other := d.Name == OtherName || d.Name == LostName && d.Content != Matches
	switch {
	case d.Unanswered.AboutName():
		return d.Unanswered
	case d.beyondDoubt() && d.Twin:
		return HasTwin
	case d.beyondDoubt():
		return NoCause
	case other && (d.asWeLeftIt() || d.Content == Matches):
		return NewName
	case other, !d.asWeLeftIt() && (d.Content == Differs || d.Size == Smaller && d.Content == NoSign):
		return Stranger
	case d.Twin:
		return HasTwin
	case !d.asWeLeftIt() && d.Content == NoSign && d.Name == NoName:
		return Nameless
	}
	return NoCause
}

// doubtOfContents asks whether the volume's own disk still fits the cache.
func (d Disk) doubtOfContents() Cause {
	switch {
	case d.written():
		return Written
	case d.Unanswered == CutShort: // its end was lost, although it has its size again
		return Written
	case d.Unanswered != NoCause && !d.Unanswered.AboutName():
		return d.Unanswered
	case !d.asWeLeftIt():
		return NoRecord
	case d.Name == MovedName: // both came from one backup, so what followed that is no concern of theirs
		return NoCause
	case d.Cache == BehindLoss, d.Cache == Behind && d.Stamp != Matches:
		return OldCache
	}
	return NoCause
}
