package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing/synctest"

	"github.com/ssdcached/ssdcached/internal/base/identity"
)

// errOver ends a history that can't go on, and has gone well.
var errOver = errors.New("over")

// reboot also has the kernel hand out its names anew.
func (h *history) reboot() {
	h.note("reboot")
	fitted := [2]bool{h.fits(0), h.fits(1)}
	h.w, h.stamped = h.w.afterPowerCut(h.rng), false
	h.loseUnflushed()
	for i := range h.disks {
		if fitted[i] {
			h.truths[i].base = imageOf(h.disk(i).Device)
		}
	}
	if media := slices.DeleteFunc(slices.Clone(h.w.media), func(m *medium) bool { return m.file }); h.kind != files {
		h.rng.Shuffle(len(media), func(i, j int) { media[i].path, media[j].path = media[j].path, media[i].path })
	}
}

// settleDevices lets the devices' volatile caches drain, as they have before a person gets to them.
func (h *history) settleDevices() {
	for _, m := range h.w.media {
		_ = m.Flush()
	}
}

func (h *history) backUp() {
	if h.tampered {
		return
	}
	h.note("back up")
	h.settleDevices()
	b := backup{h.w.afterKill(), h.disks, h.ssd, h.truths, h.torn}
	for i := range b.truths {
		b.truths[i].acknowledged = b.truths[i].durable // the handover log is no part of a backup
	}
	h.backups = append(h.backups, b)
}

// disturb does something that must need no person.
func (h *history) disturb() error {
	switch roll := h.rng.IntN(4); {
	case roll == 0 && !h.rewound:
		h.note("lose the state directory")
		path := h.w.dir.path
		h.w.dir, h.dirKnows = newFakeDir(), false
		h.w.dir.path = path
	case roll == 1 && len(h.backups) > 0 && !h.rewound && !h.forked:
		h.note("swap the state directory with a backup's")
		b := h.backups[h.rng.IntN(len(h.backups))].w
		h.w.dir, b.dir, h.dirKnows = b.dir, h.w.dir, false
		h.w.dir.path, h.dirsSwapped = b.dir.path, true
	case roll == 2 && !h.rewound:
		h.w.dir.full = !h.w.dir.full
		h.note("the state directory is full: %t", h.w.dir.full)
	case h.kind == files && !h.tampered:
		h.reboot()
		h.moveFiles()
		h.w.dir.full = false
		// Tampering with some of a set that has just moved is tampering with all, so each disk is found first.
		for w := (*world)(nil); w != h.w; {
			w = h.w
			if err := h.drainAlone(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (h *history) moveFiles() {
	dir, coarse := fmt.Sprint("/site", h.next()), h.oneIn(2)
	h.note("move the files to %s", dir)
	for _, id := range []*int{&h.disks[0], &h.disks[1], &h.ssd} {
		old := h.w.byID(*id)
		moved := *old
		moved.path, moved.coarse = filepath.Join(dir, filepath.Base(old.path)), coarse
		h.w.unplug(old)
		*id = h.w.plug(moved).id
	}
	h.w.dir.path = filepath.Join(dir, "state")
}

// tamper does something that may need a person. The next start follows at once, as some evidence
// lasts only until a reboot; then comes another start after one, and the person's answer.
func (h *history) tamper() error {
	if h.tampered {
		return h.answer()
	}
	h.settleDevices()
	volume := h.rng.IntN(h.volumes)
	ways := []func(int) (bool, error){
		h.repair, h.repair, h.scribble, h.restore, h.restore, h.restore, h.restore, h.restore, h.swapDisks, h.swapDisks,
		h.resize, h.loseDisk, h.loseCache, h.loseLog, h.plugInClone, h.pullWhileServed,
	}
	done, err := ways[h.rng.IntN(len(ways))](volume)
	if !done || err != nil {
		return err
	}
	h.tampered = true
	for _, again := range []bool{false, true} {
		if again {
			h.reboot()
		}
		start := h.serve
		if h.oneIn(3) {
			start = h.drainAlone
		}
		if err := start(); err != nil {
			return err
		}
	}
	return h.answer()
}

// answer says that each disk is right as it is, after which nothing may be refused again.
func (h *history) answer() error {
	for volume := range h.volumes {
		m := h.disk(volume)
		if m == nil || m.Size() < diskSize || h.inexact {
			return errOver
		}
		t := h.begin()
		h.note("answer for %d", volume)
		_, err := do(Drain, nil, h.options(), DrainRequest{Volumes: []string{nameOf(volume)}, Disk: DiskChoice{Path: m.path, Clone: true, IfChanged: identity.KeepDisk}})
		if err != nil {
			return fmt.Errorf("the answer settles nothing: %w", err)
		}
		holds := imageOf(m.Device)
		if h.truths[volume].acknowledged.check(holds) != nil && holds != t.before[volume] {
			return fmt.Errorf("disk %d holds a mixture after the answer", volume)
		}
		h.accept(volume, holds)
		t.accepted[volume] = true
		if err := t.finish(); err != nil {
			return err
		}
	}
	h.tampered, h.torn, h.stamped = false, false, true
	return nil
}

func (h *history) repair(volume int) (bool, error) {
	if !h.mountedOnce[volume] && h.superblock != 0 {
		return false, nil // nobody has yet shown where the superblock is
	}
	h.note("repair %d", volume)
	for _, place := range []int{h.superblock, h.rng.IntN(places)} {
		h.disk(volume).poke(pattern(h.next(), 1), placeAt(place)+int64(h.rng.IntN(perPlace))*sector)
	}
	h.barred[volume] = h.right(volume) == nil
	return true, nil
}

// scribble changes a block that only the stamp may show.
func (h *history) scribble(volume int) (bool, error) {
	if !h.stamped {
		return false, nil
	}
	h.note("scribble on %d", volume)
	h.disk(volume).poke(pattern(h.next(), 1), placeAt(8+h.rng.IntN(places-10)))
	h.barred[volume] = h.right(volume) == nil
	return true, nil
}

// restore brings back any of the disks, the cache and the state directory, in place or as new devices.
func (h *history) restore(int) (bool, error) {
	if len(h.backups) == 0 {
		return false, nil
	}
	b := h.backups[h.rng.IntN(len(h.backups))]
	disks, ssd, dir, asNew := h.oneIn(2), h.oneIn(2), h.oneIn(3), h.oneIn(2)
	together := disks && ssd && asNew && h.kind == files
	knows := h.dirKnows && !dir && !h.w.dir.full
	truths := h.truths
	if ssd {
		truths = b.truths
	}
	for i := range h.volumes {
		next := imageOf(h.disk(i).Device)
		if disks {
			next = imageOf(b.w.byID(b.disks[i]).Device)
		}
		at := h.superblock * perPlace
		watched := [perPlace]version(next[at:]) != [perPlace]version(truths[i].base[at:]) && !h.torn && !b.torn && (h.superblock == 0 || h.mountedOnce[i] && !ssd)
		named := disks && asNew && h.kind != twins && !together
		if next != truths[i].base && !watched && !named && (!ssd || !knows) {
			return false, nil // no evidence of any kind is left
		}
		h.inexact = h.inexact || next != truths[i].base && !watched && named
	}
	if !disks && !ssd || dir && h.dirsSwapped {
		return false, nil
	}
	h.note("restore disks %t, cache %t, state %t; as new devices: %t", disks, ssd, dir, asNew)
	for i := range h.volumes {
		h.lossKnown[i] = ssd && knows && !together && h.truths[i].durable.check(h.truths[i].base) != nil && h.truths[i].durable.check(b.truths[i].base) != nil &&
			b.truths[i].durable.check(h.truths[i].durable.latest()) != nil
	}
	put := func(id *int, from *medium) {
		m := h.w.byID(*id)
		m.Device = from.Clone()
		if m.writes++; asNew {
			fresh := *m
			if m.name != "" && h.kind != twins {
				fresh.name += "-copy"
			}
			*id = h.w.plug(fresh).id
		}
	}
	for i := range h.volumes {
		if disks {
			put(&h.disks[i], b.w.byID(b.disks[i]))
		}
	}
	if ssd {
		put(&h.ssd, b.w.byID(b.ssd))
		h.truths, h.rewound, h.forked, h.mountedOnce = b.truths, true, true, [2]bool{}
		h.reboot() // the handover log may be of the backup's own session
	}
	if dir {
		path := h.w.dir.path
		h.w.dir, h.dirKnows = b.w.dir.clone(), false
		h.w.dir.path = path
	}
	return true, nil
}

// swapDisks puts each disk in the other's place: its path, and its enclosure.
func (h *history) swapDisks(int) (bool, error) {
	h.note("swap the disks")
	a, b := *h.disk(0), *h.disk(1)
	if a.path, b.path = b.path, a.path; h.kind == docks {
		a.name, b.name = b.name, a.name
	}
	if h.kind == files {
		h.disk(0).path, h.disk(1).path = a.path, b.path
	} else {
		h.disks = [2]int{h.w.plug(a).id, h.w.plug(b).id}
	}
	if h.volumes == 1 && h.oneIn(2) {
		h.note("and take the volume's own away")
		h.w.unplug(h.disk(0))
	}
	return true, nil
}

// grow must need no person.
func (h *history) grow(volume int) {
	defer h.w.lock()()
	if h.wreck != nil {
		return
	}
	by := []int64{sector, block, 2 * MiB}[h.rng.IntN(3)]
	h.note("grow %d by %d", volume, by)
	h.disk(volume).grow(by)
	h.backups, h.stamped = nil, false // their disks are too small now, and a file's stamp has moved
}

// resize cuts a disk short, or grows it together with what is on it.
func (h *history) resize(volume int) (bool, error) {
	if h.oneIn(2) {
		h.grow(volume)
		return h.repair(volume)
	}
	h.note("cut %d short", volume)
	m := h.disk(volume)
	m.Device = resized(m.Device, diskSize-block)
	return true, nil
}

func (h *history) loseDisk(volume int) (bool, error) {
	h.note("lose disk %d", volume)
	h.w.unplug(h.disk(volume))
	return true, nil
}

func (h *history) loseLog(int) (bool, error) {
	h.note("lose the handover log")
	clear(h.w.logs)
	h.loseUnflushed()
	return true, nil
}

// loseCache checks what is said of each disk once the cache is given up.
func (h *history) loseCache(int) (bool, error) {
	h.note("lose the cache")
	if _, err := GiveUpCache(context.Background(), h.options()); err == nil && h.dirKnows {
		return true, errors.New("a cache that is there was given up")
	}
	h.w.unplug(h.w.byID(h.ssd))
	lost, _ := GiveUpCache(context.Background(), h.options())
	for volume, said := range lost.Exposure {
		lacks := h.truths[volume].acknowledged.check(imageOf(h.disk(volume).Device)) != nil
		if lacks && strings.Contains(said, "lacked nothing") && (h.dirKnows || h.w.dir.outdated) {
			return true, fmt.Errorf("a false message: %s", said)
		}
	}
	return true, errOver
}

// plugInClone adds a copy of a disk that has no name of its own.
func (h *history) plugInClone(volume int) (bool, error) {
	if h.kind != twins {
		return false, nil
	}
	h.note("plug in a clone of %d", volume)
	clone := *h.disk(volume)
	if len(h.backups) > 0 && h.oneIn(2) {
		clone = *h.backups[0].w.byID(h.backups[0].disks[volume])
	}
	clone.Device, clone.path = clone.Clone(), "/dev/sdd"
	h.w.plug(clone)
	h.reboot()
	h.tampered = true
	return true, cmp.Or(h.drainAlone(), h.answer(), errOver)
}

// pullWhileServed takes the disk or the cache from under a daemon, after which nothing may be called safe that is not.
func (h *history) pullWhileServed(volume int) (bool, error) {
	h.tampered = true
	t := h.begin()
	daemon, err := h.w.serve(h.options())
	if err != nil {
		return true, err
	}
	defer daemon.end(handOver) //nolint:errcheck // the history is over
	d, err := t.mount(daemon, volume)
	if d == nil || err != nil {
		return true, cmp.Or(err, errOver)
	}
	synctest.Wait()
	m, cut := h.w.byID([]int{h.ssd, h.disks[volume]}[h.rng.IntN(2)]), h.oneIn(3)
	h.note("while served, pull %s; only cut it short: %t", m.path, cut)
	if cut {
		m.Device = resized(m.Device, m.Size()-256*KiB)
	} else {
		fresh := *m
		fresh.Device, fresh.name = m.Clone(), "another"
		h.w.plug(fresh)
	}
	flushed := t.write(d, volume, 9) == nil && t.flush(d, volume) == nil
	if m.id == h.ssd {
		if flushed && h.truths[volume].durable.check(imageOf(h.disk(volume).AfterPowerCut(nil))) != nil {
			return true, errors.New("a flush succeeded, and its data is only on a cache that is gone")
		}
		return true, errOver
	}
	// The copy of a disk without a name of its own may already have been taken for it.
	v := daemon.named(nameOf(volume))
	if l := v.disk(); flushed && l != nil && l.facts.Name != "another" && len(v.status().Problems) == 0 {
		return true, errors.New("the loss of the disk went unnoticed")
	}
	if _, err := do(Drain, daemon, h.options(), DrainRequest{Volumes: []string{nameOf(volume)}}); err == nil &&
		h.truths[volume].acknowledged.check(imageOf(h.w.at(m.path).Device)) != nil {
		return true, errors.New("a drain succeeded, and the device at the disk's place lacks data")
	}
	return true, errOver
}
