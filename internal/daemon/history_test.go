package daemon

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// hardware is what a history's disks are.
type hardware int

const (
	files hardware = iota
	sata           // with serial numbers of their own
	docks          // each behind a USB bridge with a serial number
	twins          // behind bridges that share one
	kindsOfHardware
)

// truth is what the test knows of one volume as one copy of the cache has it.
type truth struct {
	// durable survives a power cut, and acknowledged a kill.
	durable, acknowledged expectation
	base                  image // the disk as that cache left it
}

// backup is a copy of everything, taken while no daemon ran.
type backup struct {
	w      *world
	disks  [2]int
	ssd    int
	truths [2]truth
	torn   bool
}

// history drives a machine with two disks, of which the second may be uncached.
type history struct {
	rng     *rand.Rand
	w       *world
	kind    hardware
	volumes int
	steps   []string

	disks      [2]int // the ids of the media that hold each disk's data
	ssd        int
	superblock int // the place
	last       version
	truths     [2]truth
	backups    []backup

	tampered  bool    // so refusals are allowed
	barred    [2]bool // a refusal is the only right end, until it is answered
	rewound   bool    // the cache is an earlier copy, and no disk has been accepted since
	lossKnown [2]bool // the state directory knows that the latest cache held dirty data
	dirKnows  bool    // the state directory has followed the latest cache
	torn      bool    // a crash may have left two versions of a superblock on record
	stamped   bool    // each disk's stamp is on record, from this boot

	forked      bool // an earlier copy of the cache has been used, so backups of the state directory may be of another past
	dirsSwapped bool // backups no longer have their own state directories
	inexact     bool // a disk is a copy that nobody could vouch for
	mountedOnce [2]bool
	wrote       [2]expectation // what a mount that waits remembers

	wreck *world // what a crash in the present step has left
}

func nameOf(volume int) string { return fmt.Sprint("v", volume) }

func (h *history) note(format string, args ...any) {
	h.steps = append(h.steps, fmt.Sprintf(format, args...))
}

func (h *history) oneIn(n int) bool { return h.rng.IntN(n) == 0 }

func (h *history) next() version {
	h.last++
	return h.last
}

func (w *world) byID(id int) *medium {
	if i := slices.IndexFunc(w.media, func(m *medium) bool { return m.id == id }); i >= 0 {
		return w.media[i]
	}
	return nil
}

func (h *history) disk(volume int) *medium { return h.w.byID(h.disks[volume]) }

// options name the cache, as an admin must once the state directory has lost its record.
func (h *history) options() Options {
	unlock := h.w.lock()
	noRecord := h.w.dir.record == nil
	unlock()
	if ssd := h.w.byID(h.ssd); ssd != nil && (noRecord || !h.dirKnows) {
		return h.w.options(ssd.path)
	}
	return h.w.options("")
}

func (h *history) setUp() error {
	h.kind, h.volumes, h.dirKnows = hardware(h.rng.IntN(int(kindsOfHardware))), 1+h.rng.IntN(2), true
	h.superblock = []int{0, 7}[h.rng.IntN(2)] // at the start, or as under LUKS
	h.note("hardware %d, %d volumes, superblock in place %d", h.kind, h.volumes, h.superblock)
	request := InitRequest{Layout: cache.Layout{SetSize: 16 * KiB}}
	for i := range h.disks {
		m := medium{Device: fakedev.New(diskSize, sector), path: "/dev/sd" + string(rune('a'+i)), name: fmt.Sprint("serial:", i), trust: device.OwnName}
		switch h.kind {
		case files:
			m.path, m.file = fmt.Sprint("/site/disk-", string(rune('a'+i))), true
		case twins:
			m.name = "usb:shared"
			fallthrough
		case docks:
			m.trust = device.BridgeName
		}
		m.Poke(fmt.Append(nil, "uuid-", h.next()), uuidAt)
		for place := range places {
			m.Poke(pattern(h.next(), perPlace), placeAt(place))
		}
		h.disks[i] = h.w.plug(m).id
		if h.accept(i, imageOf(m.Device)); i < h.volumes {
			request.Volumes = append(request.Volumes, AttachRequest{Path: m.path, Name: nameOf(i)})
		}
	}
	ssd := medium{Device: fakedev.New(2*MiB, sector), path: "/dev/sdc"} // with no name
	if h.kind == files {
		ssd.path, ssd.file = "/site/ssd", true
	}
	h.ssd = h.w.plug(ssd).id
	_, err := Init(context.Background(), h.w.options(ssd.path), request)
	return err
}

func (h *history) accept(volume int, holds image) {
	h.truths[volume] = truth{exactly(holds), exactly(holds), imageOf(h.disk(volume).Device)}
}

func (h *history) mounted(volume int) bool {
	for _, d := range h.w.devices {
		if d.Name == nameOf(volume) && d.mounted {
			return true
		}
	}
	return false
}

// fits reports whether a volume's disk is as the cache left it.
func (h *history) fits(volume int) bool {
	m := h.disk(volume)
	return m != nil && m.Size() >= diskSize && imageOf(m.Device) == h.truths[volume].base
}

// right returns what a volume may be found to hold, or nil if it must be refused.
func (h *history) right(volume int) *expectation {
	t, m := h.truths[volume], h.disk(volume)
	switch {
	case m == nil || m.Size() < diskSize || h.barred[volume] || h.rewound && h.lossKnown[volume]:
		return nil
	case h.fits(volume):
		return &t.acknowledged
	case h.mounted(volume) || t.acknowledged.check(t.base) != nil && t.acknowledged.check(imageOf(m.Device)) != nil:
		return nil
	}
	return new(exactly(imageOf(m.Device))) // changed with nothing at stake
}

// trial is one run of a daemon or a command, and what must come of it.
type trial struct {
	*history
	right    [2]*expectation
	before   [2]image
	accepted [2]bool
	quiet    bool // it crashed with nothing under way
	grew     bool // a disk, which the daemon may not have noticed
}

func (h *history) begin() *trial {
	t := &trial{history: h}
	for i := range h.disks {
		if t.right[i] = h.right(i); h.disk(i) != nil {
			t.before[i] = imageOf(h.disk(i).Device)
		}
	}
	if w := h.w; !h.tampered && h.oneIn(3) {
		cut, rng := h.oneIn(2), rand.New(rand.NewPCG(h.rng.Uint64(), 0))
		w.fuse = 1 + h.rng.IntN(250)
		w.crash = func() { h.crash(w, cut, rng) }
	}
	return t
}

// crash needs the world's lock.
func (h *history) crash(w *world, cut bool, rng *rand.Rand) {
	if h.wreck = w.afterKill(); cut {
		h.wreck = w.afterPowerCut(rng)
	}
}

func (t *trial) crashed() bool {
	defer t.w.lock()()
	return t.wreck != nil
}

// finish checks the disks that were refused, and moves on to what the run has left.
func (t *trial) finish() error {
	h := t.history
	h.w.fuse = 0
	all := !slices.Contains(t.accepted[:h.volumes], false)
	h.torn, h.stamped = h.torn && !all, h.stamped || all
	h.stamped = h.stamped && !t.grew
	if h.wreck != nil {
		h.note("crashed; power cut: %t", h.wreck.boot != h.w.boot)
		if h.wreck.boot != h.w.boot {
			h.loseUnflushed()
		}
		h.torn, h.stamped = true, t.quiet && all && !t.grew && h.wreck.boot == h.w.boot
		if h.w, h.wreck = h.wreck, nil; !h.tampered {
			t.accepted = [2]bool{true, h.volumes > 1}
		}
	}
	for i := range h.disks {
		switch m := h.disk(i); {
		case m == nil:
		case t.accepted[i]:
			h.truths[i].base, h.barred[i] = imageOf(m.Device), false
			h.lossKnown[i] = false
		case imageOf(m.Device) != t.before[i]:
			return fmt.Errorf("disk %d was not accepted, and yet was written to", i)
		case h.rewound && h.lossKnown[i]:
			h.barred[i] = true
		}
	}
	if slices.Contains(t.accepted[:], true) {
		h.rewound, h.dirKnows = false, !h.w.dir.full && h.w.dir.record != nil && (h.dirKnows || !h.torn)
	}
	return nil
}

func (h *history) loseUnflushed() {
	for i := range h.truths {
		h.truths[i].acknowledged = h.truths[i].durable
	}
}

// refused checks that a refusal has a reason, and gives the true one.
func (t *trial) refused(volume int, err error) error {
	t.note("refused: %.120s", err)
	refusal, _ := errors.AsType[refusalError](err)
	switch {
	case !t.tampered:
		return fmt.Errorf("a false alarm: %w", err)
	case !strings.HasPrefix(refusal.text, "volume "+nameOf(volume)):
	case refusal.cause == identity.HasGrown:
		return fmt.Errorf("a false message: %w", err)
	case strings.Contains(refusal.text, "Nothing is dirty") && t.truths[volume].durable.check(t.truths[volume].base) != nil:
		return fmt.Errorf("a false message: %w", err)
	}
	return nil
}

// found checks what a volume was seen to hold, which is the truth from then on.
func (t *trial) found(volume int, holds image, how string) error {
	if t.right[volume] == nil {
		return fmt.Errorf("%s, and volume %d should have been refused", how, volume)
	}
	if err := t.right[volume].check(holds); err != nil {
		return fmt.Errorf("%s, and in volume %d %w", how, volume, err)
	}
	truth := &t.truths[volume]
	if truth.acknowledged = exactly(holds); truth.durable.check(holds) != nil {
		truth.durable = truth.acknowledged
	}
	t.right[volume], t.accepted[volume] = &truth.acknowledged, true
	return nil
}

// drain runs the command for one volume, in d or alone, and checks what it says.
func (t *trial) drain(d *Daemon, volume int, choice DiskChoice) error {
	t.note("drain %d %+v", volume, choice)
	results, err := do(Drain, d, t.options(), DrainRequest{Volumes: []string{nameOf(volume)}, Disk: choice})
	switch {
	case t.crashed():
		return nil
	case err != nil:
		return t.refused(volume, err)
	case t.w.at(results[0].Disk) != t.disk(volume):
		return fmt.Errorf("volume %d was drained to %s", volume, results[0].Disk)
	case results[0].Caveat == "" && results[0].LostBytes == 0 && !t.accepted[volume] && t.before[volume] != t.truths[volume].base &&
		t.truths[volume].acknowledged.check(t.before[volume]) != nil:
		return fmt.Errorf("disk %d was changed, and is said to have everything", volume)
	}
	err = t.found(volume, imageOf(t.disk(volume).AfterPowerCut(nil)), "the disk is said to have everything")
	t.truths[volume].durable = t.truths[volume].acknowledged
	return err
}

func (h *history) drainAlone() error {
	for volume := range h.volumes {
		t := h.begin()
		if err := errors.Join(t.drain(nil, volume, DiskChoice{}), t.finish()); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) write(d *fakeDevice, volume, place int) error {
	first, sectors, v, truth := 0, perPlace, t.next(), &t.truths[volume]
	if place != t.superblock && t.oneIn(4) {
		first, sectors = t.rng.IntN(perPlace), 1
	}
	truth.durable.write(place*perPlace+first, sectors, v)
	truth.acknowledged.write(place*perPlace+first, sectors, v)
	err := d.Requests.Write(pattern(v, sectors), placeAt(place)+int64(first)*sector, false)
	if err == nil && !t.crashed() {
		truth.acknowledged = exactly(truth.acknowledged.latest())
	}
	return err
}

func (t *trial) flush(d *fakeDevice, volume int) error {
	err := d.Requests.Flush()
	if err == nil && !t.crashed() {
		t.truths[volume].durable = t.truths[volume].acknowledged
	}
	return err
}

// mount looks at a volume that is on offer. Unless a mount has waited, it makes one, which reads and writes the superblock.
func (t *trial) mount(daemon *Daemon, volume int) (*fakeDevice, error) {
	d, now := t.w.device(nameOf(volume)), daemon.named(nameOf(volume)).now()
	if now.stage != online {
		return nil, t.refused(volume, now.why)
	}
	if t.disk(volume) == nil {
		return nil, fmt.Errorf("it is served, and volume %d has no disk", volume)
	}
	if size := t.disk(volume).Size(); d.Size != size && size >= diskSize && !t.crashed() {
		return nil, fmt.Errorf("volume %d has %d bytes, and its disk %d", volume, d.Size, size)
	}
	waited := d.mounted
	holds, err := readImage(d.Requests.Read)
	if err != nil || t.crashed() {
		return nil, err
	}
	if err := t.found(volume, holds, "it is served"); err != nil {
		return nil, err
	}
	if waited {
		err := d.Requests.Flush()
		if lost := t.wrote[volume].check(holds) != nil; lost && err == nil {
			return nil, fmt.Errorf("writes to volume %d were lost, and its mount goes on", volume)
		} else if err != nil {
			d.setMounted(false)
			return nil, t.refused(volume, err)
		}
		return d, nil
	}
	d.setMounted(true)
	err = errors.Join(t.write(d, volume, t.superblock), t.flush(d, volume))
	synctest.Wait()
	t.mountedOnce[volume] = t.mountedOnce[volume] || !t.crashed()
	return d, err
}

func (h *history) serve() error {
	h.note("serve")
	t := h.begin()
	daemon, err := h.w.serve(h.options())
	if daemon == nil {
		return errors.Join(t.refused(0, err), t.finish())
	}
	var mounts [2]*fakeDevice
	for volume := range h.volumes {
		if err == nil && !t.crashed() {
			mounts[volume], err = t.mount(daemon, volume)
		}
	}
	for range h.rng.IntN(30) {
		if volume := h.rng.IntN(h.volumes); err == nil && !t.crashed() && mounts[volume] != nil {
			err = t.use(daemon, mounts[volume], volume)
		}
	}
	for volume, d := range mounts {
		if d != nil {
			h.wrote[volume] = h.truths[volume].acknowledged
		}
	}
	if err != nil || t.crashed() {
		_ = daemon.end(handOver)
		return errors.Join(err, t.finish())
	}
	return errors.Join(t.stop(daemon, mounts), t.finish())
}

func (t *trial) use(daemon *Daemon, d *fakeDevice, volume int) error {
	switch roll := t.rng.IntN(100); {
	case roll < 2 && !t.tampered:
		t.grow(volume)
		t.grew = true
		time.Sleep(time.Duration(t.rng.IntN(3)) * growthInterval)
		return nil
	case roll < 70:
		return t.write(d, volume, t.rng.IntN(places))
	case roll < 88:
		return t.flush(d, volume)
	case roll < 90: // a new filesystem
		return d.Requests.Write(append(fmt.Append(nil, "uuid-", t.next()), make([]byte, sector)...)[:sector], uuidAt, true)
	case roll < 94:
		return t.drain(daemon, volume, DiskChoice{})
	}
	time.Sleep([]time.Duration{6 * time.Second, 70 * time.Second, 10 * time.Minute}[t.rng.IntN(3)])
	return nil
}

func (t *trial) stop(daemon *Daemon, mounts [2]*fakeDevice) error {
	for _, d := range mounts {
		if d != nil && t.oneIn(2) {
			d.setMounted(false)
		}
	}
	roll := t.rng.IntN(6)
	t.note("stop %d", roll)
	if roll > int(handOver) {
		synctest.Wait()
		t.w.mu.Lock()
		if t.wreck == nil {
			t.crash(t.w, roll == 5, t.rng)
			t.quiet = true
		}
		t.w.fuse = 0
		t.w.mu.Unlock()
		_ = daemon.end(handOver)
		return nil
	}
	err := daemon.end(stopKind(roll))
	if err != nil && !t.crashed() {
		return t.refused(0, err)
	}
	for volume := range t.volumes {
		if t.crashed() {
			break
		}
		if t.accepted[volume] {
			t.truths[volume].durable = t.truths[volume].acknowledged
		}
		if stopKind(roll) == drainFirst && t.accepted[volume] {
			err = errors.Join(err, t.found(volume, imageOf(t.disk(volume).AfterPowerCut(nil)), "the daemon ends well"))
		}
	}
	return err
}

func (h *history) run() error {
	if err := h.setUp(); err != nil {
		return err
	}
	peaceful := h.oneIn(3)
	for range 10 {
		var err error
		switch roll := h.rng.IntN(100); {
		case roll < 40:
			err = h.serve()
		case roll < 46:
			err = h.drainAlone()
		case roll < 52:
			h.reboot()
		case roll < 66:
			h.backUp()
		case roll < 74:
			err = h.disturb()
		case roll < 80:
			err = h.withoutSSD()
		case roll < 83 && !h.tampered:
			h.grow(h.rng.IntN(h.volumes))
		case !peaceful:
			err = h.tamper()
		}
		if errors.Is(err, errOver) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return errors.Join(h.serve(), h.drainAlone())
}

func fromEnvironment(t *testing.T, name string, otherwise uint64) uint64 {
	if os.Getenv(name) == "" {
		return otherwise
	}
	number, err := strconv.ParseUint(os.Getenv(name), 10, 64)
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return number
}

// firstWrongHistory returns nil if all end well. blind may take evidence away from the daemon.
func firstWrongHistory(t *testing.T, count uint64, blind func(*world)) (wrong error) {
	defer debug.SetGCPercent(debug.SetGCPercent(400))
	first := fromEnvironment(t, "SSDCACHED_SEED", uint64(rand.Uint32()))
	t.Logf("SSDCACHED_SEED=%d", first)
	for seed := first; seed < first+count && wrong == nil; seed++ {
		synctest.Test(t, func(*testing.T) {
			h := &history{rng: rand.New(rand.NewPCG(seed, 0)), w: newWorld()}
			blind(h.w)
			if err := h.run(); err != nil {
				wrong = fmt.Errorf("seed %d: %w, after:\n%s", seed, err, strings.Join(h.steps, "\n"))
			}
		})
	}
	return wrong
}

func TestEveryHistoryEndsWithTheRightBytesOrARefusal(t *testing.T) {
	if err := firstWrongHistory(t, fromEnvironment(t, "SSDCACHED_HISTORIES", 50), func(*world) {}); err != nil {
		t.Error(err)
	}
}

// Evidence that no history misses is either needless or untested.
func TestEveryKindOfEvidenceIsNeeded(t *testing.T) {
	if os.Getenv("SSDCACHED_HISTORIES") == "" {
		t.Skip("set SSDCACHED_HISTORIES to run the long sweeps")
	}
	for kind, allIsWell := range map[string]func(*cache.Evidence){
		"hardware name":      func(e *cache.Evidence) { e.Name = identity.OwnName },
		"content name":       func(e *cache.Evidence) { e.Content = identity.Matches },
		"twin":               func(e *cache.Evidence) { e.Twin = false },
		"watched blocks":     func(e *cache.Evidence) { e.Blocks = identity.Matches },
		"change stamp":       nil,
		"size":               func(e *cache.Evidence) { e.Size = identity.SameSize },
		"later cache":        func(e *cache.Evidence) { e.Cache = identity.Latest },
		"dirty data":         func(e *cache.Evidence) { e.Dirty = false },
		"waiting user":       func(e *cache.Evidence) { e.InUse = false },
		"unanswered refusal": func(e *cache.Evidence) { e.Unanswered = identity.NoCause },
	} {
		t.Run(kind, func(t *testing.T) {
			wrong := firstWrongHistory(t, 10_000, func(w *world) { w.review, w.noStamps = allIsWell, allIsWell == nil })
			if wrong == nil {
				t.Fatal("nothing went wrong without it")
			}
			t.Log(strings.Split(wrong.Error(), "\n")[0])
		})
	}
}
