package daemon

import (
	"context"
	"errors"
	"fmt"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// DiskChoice is what a user says about a volume's disk.
type DiskChoice struct {
	// Path is absolute. If it is empty, the disk is looked for.
	Path string `json:"path,omitempty"`
	// Clone accepts a disk of another identity.
	Clone     bool          `json:"clone,omitempty"`
	IfChanged identity.Keep `json:"if_changed,omitempty"`
}

// attempt is one try at giving a volume its disk.
type attempt struct {
	DiskChoice
	toDetach bool
	// unasked says that nobody waits for it, so a device that was turned away is not read again.
	unasked bool
	// after, unless nil, is closed once the volume before this one has been tried.
	after <-chan struct{}
}

// errOwnDiskBusy marks a disk that is surely the volume's, and that something else holds.
var errOwnDiskBusy = errors.New("its disk")

// connect gives the volume its disk, unless it still has it, and the size of that disk. The caller holds admin.
func (v *volume) connect(ctx context.Context, try attempt) error {
	v.checkDisk()
	switch now := v.now(); {
	case now.stage == removed:
		return errDetached
	case now.stage == stranded:
		return now.why
	case now.stage == online && try.Path != "" && !v.d.site.same(try.Path, now.disk.file.Place()):
		return message.Refuse("volume %s has its disk, %s, so it cannot take %s", v.name, now.disk.file.Place(), try.Path)
	case now.stage == online:
		return v.growth.follow(ctx, try)
	}
	if try.toDetach = try.toDetach || v.now().goal == leave; !try.unasked {
		clear(v.finder.looks)
		v.finder.turnedAway = device.Facts{}
	}
	found, err := v.finder.search(ctx, try.Path)
	if err == nil && found.Facts == v.finder.turnedAway && v.now().stage == refused {
		return v.now().why
	}
	if err == nil {
		err = v.connectTo(ctx, found, try)
	}
	if refusal, ok := errors.AsType[cache.RefusedError](err); ok {
		return v.refuse(found, refusal.Ruling, try)
	} else if err != nil {
		err = v.explainFailure(err)
		v.enter(seeking, nil, err)
		return err
	}
	return v.growth.follow(ctx, try)
}

// refuse stores a refusal, unless that would cover up one which still needs its answer, or is of a
// device that a person named by mistake.
func (v *volume) refuse(found candidate, ruling cache.Ruling, try attempt) error {
	if v.finder.turnedAway = found.Facts; v.unproven() {
		err := refusalError{v.d.site.away.refusal(v.name, found), ruling.Cause}
		v.enter(refused, nil, err)
		return err
	}
	refusal := storedRefusal{ruling.Cause, found.Path, found.Name}
	if old := refusalIn(v.engine.Info().Label); old.Cause.Unanswered(false) == identity.NoCause && (try.Path == "" || found.name == identity.OwnName) {
		v.d.warnIf(v.note(noteRefusal, refusal.text()), "the refusal could not be noted")
	}
	err := refusalError{v.explainer(try).refusal(refusal, found.twin, ruling.Action == identity.RefuseWhileInUse), ruling.Cause}
	v.enter(refused, nil, err)
	return err
}

func (v *volume) connectTo(ctx context.Context, found candidate, try attempt) error {
	d := v.d
	if err := errors.Join(v.checkListed(found, try), d.checkApart(found.Path, v)); err != nil {
		return err
	}
	file, err := d.site.claim(ctx, found.Path, device.Options{SectorSize: v.engine.Info().SectorSize}, claimPatience)
	if errors.Is(err, device.ErrBusy) && found.name == identity.OwnName {
		return fmt.Errorf("%w %w", errOwnDiskBusy, err)
	} else if err != nil {
		return err
	}
	if now, err := d.site.devices.Look(found.Path); err != nil || now.Key != found.Key || file.Identity() != found.Name {
		_ = file.Close()
		return fmt.Errorf("%s went to another device as it was opened", found.Path)
	}
	l, err := v.newConnection(file, found.Facts)
	if err != nil {
		return err
	}
	offer := v.offer(ctx, l, found, try)
	l.ruling, err = v.encryption.connect(found.Path, offer)
	// The users of a waiting device can't unmount it, so their requests are failed.
	if l.ruling.Action == identity.RefuseWhileInUse && v.front.address() == "" {
		if err = v.front.removeOrphan(ctx, true); err == nil {
			l.ruling, err = v.encryption.connect(found.Path, offer)
		}
	}
	if err == nil {
		if err = v.beginPassing(); err != nil {
			v.engine.Disconnect()
		}
	}
	if err != nil {
		l.close()
		return err
	}
	v.accept(ctx, l)
	return nil
}

// offer gives the engine the evidence that only the machine has.
func (v *volume) offer(ctx context.Context, l *connection, found candidate, try attempt) cache.Disk {
	label, answer := v.engine.Info().Label, cache.Answer{IsTheDisk: try.Clone, Keep: try.IfChanged}
	return cache.Disk{
		Device: l.disk, Power: l.power,
		Known: cache.Evidence{
			Name: found.name, Twin: found.twin != "", File: found.File,
			Cache: standingIn(label), Unanswered: refusalIn(label).unansweredFor(found.Facts),
		},
		Answer: answer,
		Study: func(e *cache.Evidence) error {
			l.headWritten.Store(true) // perhaps by a predecessor, which had no time to look
			e.Dirty = e.Dirty || v.unproven()
			if e.Name != identity.OwnName && e.Stamp == identity.NoSign {
				e.Content = v.finder.compareContent(ctx, found.Path)
			}
			if e.Judge(answer).Action > identity.Serve { // only then, as the look could get in a new mount's way
				e.InUse = v.front.mayBeInUse(ctx)
			}
			if review := v.d.site.review; review != nil {
				review(e)
			}
			return ctx.Err()
		},
		OnLost:   func(cause error) { v.lose(l, cause) },
		OnSealed: v.look.Raise,
	}
}

// checkListed keeps a volume from being served from another disk than the configuration names. A
// name such as /dev/sdb may have gone to another disk by chance, and an absent one misleads nobody.
func (v *volume) checkListed(found candidate, try attempt) error {
	c := v.d.config.Load()
	listed, _ := c.Volume(v.name)
	if listed.Backing == "" || !v.d.serving {
		return nil
	}
	named, err := v.d.site.devices.Look(listed.Backing)
	switch {
	case err == nil && named.Key == found.Key:
	case !isAbsent(err) && device.Steady(listed.Backing) && try.Path == "":
		return fmt.Errorf("%s gives it the backing %s, but its disk is %s. Correct the file, or to change disks, run 'ssdcached detach %s'",
			c.Path, listed.Backing, found.Path, v.name)
	default:
		v.d.log.Warn("the disk is not where the configuration says", "volume", v.name, "configured", listed.Backing, "disk", found.Path)
	}
	return nil
}

// accept records a disk that the engine has taken.
func (v *volume) accept(ctx context.Context, l *connection) {
	d := v.d
	if l.ruling.Action != identity.Serve {
		d.log.Warn("the disk is not as the cache left it, so what was cached from it is forgotten", "volume", v.name, "disk", l.facts.Path)
	}
	d.warnIf(v.relabel(func(label *cache.Label) { d.site.noteDisk(label, l.facts) }), "the disk's new place could not be noted")
	clear(v.finder.looks)
	v.mu.Lock()
	v.enter(online, l, nil)
	l.power.Configure(v.sleepSettings()) // they may have changed meanwhile
	v.mu.Unlock()
	d.keeper.takeRecord(l.facts)
	v.followContents(ctx, l)
	v.hide(l)
	l.startController(func(ctx context.Context) error { return v.prepareStandby(ctx, l) })
	v.encryption.vacateIfNeeded(l)
}

// lose is called when the engine has let go of a disk. It must not block.
func (v *volume) lose(l *connection, cause error) {
	v.d.log.Error("the volume has lost its disk. Hits are still served, and dirty data is kept", "volume", v.name, "error", cause)
	why := fmt.Errorf("volume %s has lost its disk: %w. %s. Run 'ssdcached drain %s' to see what is there now", v.name, cause, v.explainer(attempt{}).risk(), v.name)
	v.change(func(now life) life {
		if now.disk != l {
			return now
		}
		return now.to(lost, l, why)
	})
	v.look.Raise()
}

// checkDisk closes a disk that has gone or changed. It sends the disk nothing. The caller holds admin.
func (v *volume) checkDisk() {
	l := v.now().disk
	if l != nil && l.file.Offline() {
		v.lose(l, errors.New("the kernel has set it offline"))
	}
	if l != nil && (v.engine.CheckDisk() != nil || v.now().stage == lost) {
		v.disconnect()
	}
}

// disconnect lets go of the disk. The caller holds admin.
func (v *volume) disconnect() {
	l := v.now().disk
	if l == nil {
		return
	}
	v.engine.Disconnect()
	l.stopController()
	v.mu.Lock()
	v.past.power = v.past.power.Plus(metrics.OfPower(l.power.Status()))
	v.past.learned, _ = l.power.MarshalPolicy()
	v.change(func(now life) life { return now.to(seeking, nil, now.why) })
	v.mu.Unlock()
	l.close()
}
