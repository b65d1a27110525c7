package daemon

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// eraseStep bounds how long an erasing goes without a sign of progress.
const eraseStep = 64 * units.MiB

// errNotOurs means that a former device has been put to other use, or is blank.
var errNotOurs = errors.New("it no longer holds the old cache")

var (
	errSeatMissing = errors.New("it is missing")
	errSeatDamaged = errors.New("its superblocks are damaged, so it can't be told from another cache")
	errSeatDirty   = errors.New("it holds writes that never reached the disks, which the state directory did not know of")
)

// eraseFormer erases the devices that the cache has left, and says what became of each.
// justLeft says that the latest has had no other user since.
func (d *Daemon) eraseFormer(ctx context.Context, justLeft bool, progress func(Progress)) (erased, warnings []string) {
	for i, seat := range d.keeper.succession.Load().clone().Former {
		if !seat.Unerased {
			continue
		}
		path, err := d.eraseSeat(ctx, seat, justLeft && i == 0, progress)
		switch {
		case err == nil:
			d.log.Info("the old cache device is erased", "device", path)
			erased = append(erased, path)
		case errors.Is(err, errNotOurs):
			warnings = append(warnings, fmt.Sprintf("%s is left as it is, as %v", path, err))
		case errors.Is(err, errSeatDamaged):
			warnings = append(warnings, fmt.Sprintf("%s is left as it is, as %v. It may still hold the volumes' data: wipe it before you part with it", path, err))
		case errors.Is(err, errSeatDirty):
			warnings = append(warnings, fmt.Sprintf("the old cache device %s is not erased, as %v. The volumes lack those writes: run fsck on them", path, err))
			continue
		case errors.Is(err, errSeatMissing): // its path may be the new one's by now
			warnings = append(warnings, fmt.Sprintf("the old cache device is missing, and so is not erased. No data is at risk. Should it turn up, %s erases it", d.site.replaceAgain()))
			continue
		default:
			warnings = append(warnings, fmt.Sprintf("the old cache device %s is not erased: %v. No data is at risk. Run %s again to erase it, or wipe it before you part with it",
				path, err, d.site.replaceAgain()))
			continue
		}
		_ = d.keeper.amend(func(s *Succession) { s.Former[i].Unerased = false }) // logged, and the next run finds nothing to erase
	}
	return erased, warnings
}

func (s *site) replaceAgain() string {
	return "'ssdcached replace-cache --cache " + ShellWord(s.path) + "'"
}

// eraseSeat writes only to a device that shows itself to hold a cache which this one has replaced.
func (d *Daemon) eraseSeat(ctx context.Context, seat Seat, untouched bool, progress func(Progress)) (path string, err error) {
	s := d.site
	facts, found, err := s.byName(seat.Identity, seat.Path)
	if !found {
		return seat.Path, cmp.Or(err, errSeatMissing)
	} else if s.same(facts.Path, s.path) {
		return facts.Path, errNotOurs
	}
	old, err := s.claim(ctx, facts.Path, device.Options{}, claimPatience/5)
	if err != nil {
		return facts.Path, err
	}
	defer old.Close()
	// A new filesystem may have spared a superblock.
	if !untouched {
		if signs, err := device.Probe(old); err != nil {
			return facts.Path, err
		} else if len(signs) > 0 {
			return facts.Path, fmt.Errorf("%w, but %s", errNotOurs, strings.Join(signs, " and "))
		}
	}
	size, err := d.markReplaced(old, seat)
	if err == nil {
		err = wipe(ctx, old, min(size, old.Size()), progress)
	}
	return facts.Path, err
}

// markReplaced ends the old cache on a device, if that is still to be done, and says how much room it took.
func (d *Daemon) markReplaced(old storage, seat Seat) (size int64, err error) {
	s := d.site
	header, err := cache.Identify(old)
	if err == nil && (&Record{ID: s.header.ID, Heir: s.header.Heir}).supersedes(header) {
		if seat.Unseen {
			if err := refuseToEraseDirty(old); err != nil {
				return 0, err
			}
		}
		if err := cache.MarkReplaced(old, s.path); err != nil {
			return 0, err
		}
		_, err = cache.Identify(old)
	}
	switch replaced, _ := errors.AsType[cache.ReplacedError](err); {
	case replaced.ID == s.header.ID:
		return replaced.Size, nil
	case err == nil, errors.Is(err, cache.ErrNoCache):
		return 0, errNotOurs
	case errors.Is(err, cache.ErrDamaged):
		return 0, errSeatDamaged
	}
	return 0, err
}

func refuseToEraseDirty(old storage) error {
	report, err := cache.Inspect(old, cache.Options{})
	if err == nil && slices.ContainsFunc(report.Usage, func(u cache.Usage) bool { return u.DirtyBytes > 0 }) {
		return errSeatDirty
	}
	return err
}

// wipe clears the superblocks last, as they are what lets the next try go on. It goes on past a bad spot.
func wipe(ctx context.Context, old storage, size int64, progress func(Progress)) (failure error) {
	buf, zeroes := device.Buffer(units.MiB), device.Buffer(units.MiB)
	sparse, _ := old.(interface {
		Hole(offset, length int64) bool
	})
	for start := int64(journal.HeadSize); start < size; start += eraseStep {
		end := min(size, start+eraseStep)
		if ctx.Err() != nil {
			return errors.New("the erasing was interrupted")
		}
		// A file is overwritten, as zeroing a range of it would leave the bytes in its filesystem's blocks.
		zeroed := false
		if !old.IsFile() {
			_ = old.Discard(start, end-start) // only so that the flash is cleared too
			zeroed = old.Zero(start, end-start) == nil
		}
		for at := start; at < end && !zeroed; at += units.MiB {
			length := min(end-at, units.MiB)
			if sparse != nil && sparse.Hole(at, length) {
				continue
			}
			if _, err := old.ReadAt(buf[:length], at); err != nil || !bytes.Equal(buf[:length], zeroes[:length]) {
				_, err = old.WriteAt(zeroes[:length], at)
				failure = cmp.Or(failure, err)
			}
		}
		progress(Progress{Done: end, Total: size})
	}
	if failure = cmp.Or(failure, old.Flush()); failure != nil {
		return failure
	}
	return journal.Erase(old)
}

// formerProblems is for the cache's status. It opens no device.
func (s *site) formerProblems(known *Succession) (problems []string) {
	for _, seat := range known.clone().Former {
		if !seat.Unerased || s.away != nil {
			continue
		}
		if facts, found, _ := s.byName(seat.Identity, seat.Path); found { // one that is gone is nobody's problem
			advice := "No data is at risk; " + s.replaceAgain() + " sees to it"
			if seat.Unseen {
				advice = s.replaceAgain() + " erases it, unless it holds writes that the disks lack"
			}
			problems = append(problems, fmt.Sprintf("the old cache device %s is not erased yet. %s", facts.Path, advice))
		}
	}
	return problems
}
