package daemon

import (
	"encoding/json"
	"maps"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// Keys of a volume's notes in the superblock. The settings that `set` and `attach` gave stand beside them, under their own names.
const (
	noteNumber    = "number"
	noteDetaching = "detaching"
	// The cache device as it was at the last connection. They show that a set of files has been moved or copied.
	noteCachePath = "cache-path"
	noteCacheKey  = "cache-key"
	// The disk's content name. It is empty if the disk has none, and absent if that is not known.
	noteContent = "content"
	// The disk's hardware name was once no evidence, and so never will be.
	noteWeakName = "weak-name"
	// Until a disk is accepted: a storedRefusal, one of standingNames, and what site.laterDisk said.
	noteRefusal   = "refusal"
	noteStanding  = "standing"
	noteLaterDisk = "later-disk"
	// Until the volume is next offered anew: acknowledged writes were given up.
	noteLostWrites = "lost-writes"
	// The token of a record in spite of which the disk was accepted, as that record may stay.
	noteOverruled = "overruled"
	// The disk is encrypted and the cache is not: stillCached, and then vacated.
	noteEncrypted = "encrypted"
	// In a stand-in: the token of the record that it was made from, and that it has served the disk.
	noteStandIn = "stand-in"
	notePassed  = "passed"
	// The last session of a stand-in that the cache has heard of.
	noteHeard = "heard"
)

var standingNames = map[identity.Standing]string{identity.Behind: "behind", identity.BehindLoss: "behind-loss"}

// storedRefusal outlasts its evidence, which a reboot or a later copy may take away.
type storedRefusal struct {
	Cause identity.Cause `json:"cause"`
	// Of the device that was refused.
	Path string `json:"path"`
	Name string `json:"name"`
}

func refusalIn(label cache.Label) (refusal storedRefusal) {
	if text := label.Notes[noteRefusal]; text != "" && json.Unmarshal([]byte(text), &refusal) != nil {
		return storedRefusal{Cause: identity.NoRecord, Path: label.Path}
	}
	if refusal.Cause == identity.HasGrown { // stored by a release that could not serve such a disk
		return storedRefusal{}
	}
	return refusal
}

func (r storedRefusal) text() string {
	text, _ := json.Marshal(r) // plain data
	return string(text)
}

// unansweredFor returns the cause, if it bears on this device.
func (r storedRefusal) unansweredFor(facts device.Facts) identity.Cause {
	return r.Cause.Unanswered(r.Name == facts.Name)
}

func standingIn(label cache.Label) identity.Standing {
	for standing, name := range standingNames {
		if label.Notes[noteStanding] == name {
			return standing
		}
	}
	return identity.Latest
}

func goalIn(label cache.Label) goal {
	if label.Notes[noteDetaching] != "" {
		return leave
	}
	return stay
}

// compareName weighs a device's hardware name against the label's.
func compareName(label cache.Label, facts device.Facts) identity.Name {
	recorded := identity.Hardware{Name: label.Identity, Sound: label.Identity != "" && label.Notes[noteWeakName] == ""}
	return recorded.Compare(identity.Hardware{Name: facts.Name, Sound: facts.Trust != device.NoName, Bridge: facts.Trust == device.BridgeName})
}

// noteDisk makes a label name a device, and the cache that serves it.
func (s *site) noteDisk(label *cache.Label, facts device.Facts) {
	if label.Identity != facts.Name {
		delete(label.Notes, noteWeakName)
	}
	if facts.Name != "" && facts.Trust == device.NoName {
		label.Notes[noteWeakName] = "yes"
	}
	if !s.same(label.Path, facts.Path) {
		label.Path = facts.Path
	}
	if label.Identity = facts.Name; s.away == nil {
		label.Notes[noteCachePath], label.Notes[noteCacheKey] = s.path, s.key
	}
	if standingIn(*label) != identity.Latest && s.record != nil {
		label.Notes[noteOverruled] = s.record.token()
	}
	delete(label.Notes, noteRefusal)
	delete(label.Notes, noteStanding)
	delete(label.Notes, noteLaterDisk)
}

// relabel changes the superblock, unless the change is none. After an error the change lasts until the cache is closed.
func (v *volume) relabel(change func(*cache.Label)) error {
	v.labelLock.Lock()
	defer v.labelLock.Unlock()
	old, label := v.engine.Info().Label, v.engine.Info().Label
	if label.Notes == nil {
		label.Notes = map[string]string{}
	}
	change(&label)
	if label.Path == old.Path && label.Identity == old.Identity && maps.Equal(label.Notes, old.Notes) {
		return nil
	}
	return v.engine.Relabel(label)
}

// note sets a note, or removes it if the value is empty.
func (v *volume) note(key, value string) error {
	return v.relabel(func(label *cache.Label) {
		if label.Notes[key] = value; value == "" {
			delete(label.Notes, key)
		}
	})
}

// inDoubt reports whether the cache may be out of date, whichever device turns up.
func (v *volume) inDoubt() bool { return isDoubted(v.engine.Info().Label) }

func isDoubted(label cache.Label) bool {
	return refusalIn(label).Cause.Unanswered(false) != identity.NoCause || standingIn(label) != identity.Latest
}
