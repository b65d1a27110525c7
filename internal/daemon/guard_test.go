package daemon

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/engine/journal"
	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/testutil/fakedev"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// bench is a world with a cache on /dev/ssd, and the volume v on /dev/sda.
type bench struct {
	*testing.T
	*world
}

func onBench(t *testing.T, test func(b *bench)) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{t, newWorld()}
		b.plugDisk("/dev/sda", "serial:a", "uuid-a")
		b.plug(medium{Device: fakedev.New(2*MiB, sector), path: "/dev/ssd", name: "serial:ssd", trust: device.OwnName})
		b.must(b.init("/dev/ssd"))
		test(b)
	})
}

func (b *bench) plugDisk(path, name, uuid string) *medium {
	m := b.plug(medium{Device: fakedev.New(diskSize, sector), path: path, name: name, trust: device.OwnName})
	m.Poke([]byte(uuid), uuidAt)
	return m
}

func (b *bench) init(ssd string) error {
	_, err := Init(context.Background(), b.options(ssd), InitRequest{Layout: cache.Layout{SetSize: 16 * KiB}, Volumes: []AttachRequest{{Path: "/dev/sda", Name: "v"}}, Force: true})
	return err
}

func (b *bench) must(err error) {
	if b.Helper(); err != nil {
		b.Fatal(err)
	}
}

func (b *bench) fails(err error, words string) {
	if b.Helper(); err == nil || !strings.Contains(err.Error(), words) {
		b.Fatalf("got the error %v; want %q", err, words)
	}
}

func (b *bench) start() *Daemon {
	d, err := b.serve(b.options(""))
	b.must(err)
	return d
}

// dirty leaves a mount waiting for the daemon, with a flushed write in the cache and perhaps an unflushed one.
func (b *bench) dirty(unflushed bool) {
	d := b.start()
	v := b.device("v")
	v.setMounted(true)
	b.must(v.Requests.Write(pattern(1, perPlace), placeAt(9), true))
	if unflushed {
		b.must(v.Requests.Write(pattern(2, perPlace), placeAt(10), false))
	}
	b.kill(d)
}

func (b *bench) kill(d *Daemon) {
	synctest.Wait()
	left := b.afterKill()
	b.must(d.end(handOver))
	b.world = left
}

func (b *bench) drain(choice DiskChoice) error {
	_, err := do(Drain, nil, b.options(""), DrainRequest{Disk: choice})
	return err
}

func (b *bench) attach(path string) error {
	_, err := do(Attach, nil, b.options(""), AttachRequest{Path: path})
	return err
}

func (b *bench) detach(request DetachRequest) error {
	_, err := do(Detach, nil, b.options(""), request)
	return err
}

func (b *bench) giveUp() (GivenUp, error) { return GiveUpCache(context.Background(), b.options("")) }

func TestAGuardThatCannotTellRefuses(t *testing.T) {
	for name, c := range map[string]struct {
		check string
		act   func(*bench) error
	}{
		"attach": {"overlap", func(b *bench) error { b.plugDisk("/dev/sdb", "serial:b", "uuid-b"); return b.attach("/dev/sdb") }},
		"init":   {"overlap", func(b *bench) error { return b.init("/dev/ssd") }},
		"drain":  {"overlap", func(b *bench) error { return b.drain(DiskChoice{}) }},
		"reinit": {"find", func(b *bench) error { return b.init("/dev/ssd") }},
		"detach": {"find", func(b *bench) error { return b.detach(DetachRequest{}) }},
		"lost":   {"find", func(b *bench) error { b.unplug(b.at("/dev/ssd")); _, err := b.giveUp(); return err }},
		"search": {"all", func(b *bench) error { b.unplug(b.at("/dev/ssd")); _, err := b.giveUp(); return err }},
	} {
		t.Run(name, func(t *testing.T) {
			onBench(t, func(b *bench) {
				b.broken[c.check] = true
				b.fails(c.act(b), errBroken.Error())
			})
		})
	}
}

func TestAUserWhoMayBeWaitingCountsAsOne(t *testing.T) {
	for _, check := range []string{"find", "in use"} {
		onBench(t, func(b *bench) {
			b.must(b.start().end(handOver))
			b.at("/dev/sda").poke(pattern(9, 1), 1024)
			b.broken[check] = true
			b.fails(b.drain(DiskChoice{}), "--if-changed keep-disk")
		})
	}
}

func TestAVolumeIsNotOfferedWhileItsOldDeviceCannotBeFound(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		b.broken["find"] = true
		d := b.start()
		if b.device("v") != nil {
			b.Error("it is on offer")
		}
		b.must(d.end(handOver))
	})
}

// damageJournal wipes both copies of the last commit.
func (b *bench) damageJournal() {
	ssd := b.at("/dev/ssd")
	super, _, err := journal.ReadSuperblock(ssd.Device)
	b.must(err)
	for _, start := range super.Geometry.Journal[super.Half] {
		var highest uint64
		var last int64
		for offset := start; offset < start+super.Geometry.HalfBlocks*block; offset += block {
			if number := binary.LittleEndian.Uint64(ssd.Peek(offset+16, 8)); number > highest {
				highest, last = number, offset
			}
		}
		ssd.poke(make([]byte, block), last)
	}
}

func TestACacheThatCanBeSalvagedIsNotLostAndItsMountHearsOfTheLoss(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		v := b.device("v")
		v.setMounted(true)
		b.must(errors.Join(v.Requests.Write(pattern(1, perPlace), placeAt(9), true), v.Requests.Write(pattern(2, perPlace), placeAt(10), true)))
		b.kill(d)
		b.damageJournal()
		_, err := b.giveUp()
		b.fails(err, "drain --salvage")
		options := b.options("")
		options.Salvage = true
		_, err = do(Drain, nil, options, DrainRequest{})
		if b.must(err); imageOf(b.at("/dev/sda").Device)[9*perPlace] != 1 {
			b.Error("the whole write was not saved")
		}
		d = b.start()
		if err := b.device("v").Requests.Flush(); !errors.Is(err, cache.ErrFlushFailed) {
			b.Errorf("the flush gave %v", err)
		}
		b.must(d.end(handOver))
	})
}

func TestOnlyAMountThatWaitedHearsOfALostLog(t *testing.T) {
	for _, mounted := range []bool{true, false} {
		onBench(t, func(b *bench) {
			b.dirty(true)
			clear(b.logs)
			for _, v := range b.devices {
				v.mounted = mounted
			}
			d := b.start()
			if err := b.device("v").Requests.Flush(); (err != nil) != mounted {
				b.Errorf("mounted %t: the flush gave %v", mounted, err)
			}
			b.must(d.end(handOver))
		})
	}
}

func TestARecordThatCannotBeWrittenClaimsNothing(t *testing.T) {
	for _, readOnly := range []bool{false, true} {
		onBench(t, func(b *bench) {
			b.dir.full, b.dir.readOnly = true, readOnly
			b.dirty(false)
			b.dir.full, b.dir.readOnly = false, false
			b.unplug(b.at("/dev/ssd"))
			lost, err := b.giveUp()
			b.must(err)
			if lacks := imageOf(b.at("/dev/sda").Device)[9*perPlace] != 1; lacks == readOnly || lacks != strings.Contains(lost.Exposure[0], "unknown") {
				b.Errorf("read-only %t: the disk lacks the write: %t, and it says %q", readOnly, lacks, lost.Exposure)
			}
		})
	}
}

func TestADiskBehindAnotherBridgeStaysHiddenUntilItIsNamed(t *testing.T) {
	onBench(t, func(b *bench) {
		b.dirty(false)
		b.world = b.afterPowerCut(nil)
		m := b.at("/dev/sda")
		m.path, m.name, m.trust = "/dev/sdq", "usb:new", device.BridgeName
		b.fails(b.drain(DiskChoice{}), "ssdcached drain v --backing /dev/sdq --clone")
		b.fails(b.attach("/dev/sdq"), "already attached")
		status, err := Status(context.Background(), b.options(""))
		if b.must(err); b.hidden["v"] != "uuid-a" || len(status.Volumes[0].Problems) != 1 {
			b.Errorf("hidden as %q, with the problems %q", b.hidden["v"], status.Volumes[0].Problems)
		}
		b.must(errors.Join(b.drain(DiskChoice{Path: "/dev/sdq", Clone: true}), b.drain(DiskChoice{})))
	})
}

func TestAPartOfAStoppedVolumesDiskIsNotAttached(t *testing.T) {
	onBench(t, func(b *bench) {
		b.plugDisk("/dev/sda1", "serial:a@1", "uuid-part")
		b.fails(b.attach("/dev/sda1"), "overlaps")
	})
}

func TestTheContentNameFollowsWritesThroughTheVolume(t *testing.T) {
	onBench(t, func(b *bench) {
		d := b.start()
		b.must(b.device("v").Requests.Write(append([]byte("uuid-new"), make([]byte, sector-8)...), uuidAt, true))
		time.Sleep(time.Hour)
		if b.kill(d); b.hidden["v"] != "uuid-new" {
			b.Errorf("it is hidden as %q", b.hidden["v"])
		}
	})
}

func TestAStrangerInTheDockDoesNotBarTheDiskThatReturns(t *testing.T) {
	onBench(t, func(b *bench) {
		b.at("/dev/sda").trust = device.BridgeName
		b.dirty(false)
		own := *b.at("/dev/sda")
		b.plugDisk("/dev/sda", own.name, "uuid-other").trust = device.BridgeName
		d := b.start()
		if refusal, _ := errors.AsType[refusalError](d.named("v").now().why); refusal.cause != identity.Stranger {
			b.Errorf("the stranger gave %v", d.named("v").now().why)
		}
		b.plug(own)
		time.Sleep(time.Minute)
		if now := d.named("v").now(); now.stage != online {
			b.Errorf("its own disk gave %v", now.why)
		}
		b.must(d.end(handOver))
	})
}

func TestLateNewsMovesNoVolumeBack(t *testing.T) {
	for from, next := range map[stage]stage{lost: online, stranded: seeking, removed: online, online: removed} {
		if got := (life{stage: from}).to(next, nil, nil).stage; got != from {
			t.Errorf("stage %d moved on to %d", from, got)
		}
	}
}

func TestARestoreOverFilesThatHadBeenMovedHidesNoLoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := &bench{t, newWorld()}
		disk := b.plug(medium{Device: fakedev.New(diskSize, sector), path: "/site/disk", file: true})
		ssd := b.plug(medium{Device: fakedev.New(2*MiB, sector), path: "/site/ssd", file: true})
		_, err := Init(context.Background(), b.options(ssd.path), InitRequest{Layout: cache.Layout{SetSize: 16 * KiB}, Volumes: []AttachRequest{{Path: disk.path, Name: "v"}}})
		b.must(err)
		backups := map[string]*fakedev.Device{disk.path: disk.Clone(), ssd.path: ssd.Clone()}
		for path, backup := range backups {
			b.plug(medium{Device: backup.Clone(), path: path, file: true})
		}
		b.dirty(false)
		b.world = b.afterPowerCut(nil)
		for path, backup := range backups {
			b.at(path).Device = backup
		}
		d := b.start()
		if d.named("v").now().stage == online {
			t.Error("the volume is served without its flushed write")
		}
		_ = d.end(handOver)
	})
}

// fullFilesystem has no room for the holes of its files.
type fullFilesystem struct {
	devices
	t *testing.T
}

func (fullFilesystem) Preallocate(string, int64) (sparse bool, _ error) { return true, nil }

func (f fullFilesystem) Open(path string, options device.Options) (storage, error) {
	file, err := f.devices.Open(path, options)
	if err != nil {
		return nil, err
	}
	return sparseFile{file, f.t}, nil
}

type sparseFile struct {
	storage
	t *testing.T
}

func (f sparseFile) Zero(int64, int64) error {
	f.t.Error("zeroing fills the holes")
	return nil
}

func TestInitFillsNoHolesThatThereIsNoRoomFor(t *testing.T) {
	onBench(t, func(b *bench) {
		options := b.options(b.plug(medium{Device: fakedev.New(2*MiB, sector), path: "/site/ssd", file: true}).path)
		options.fake.devices = fullFilesystem{options.fake.devices, b.T}
		_, err := Init(context.Background(), options, InitRequest{Layout: cache.Layout{SetSize: 16 * KiB}, Volumes: []AttachRequest{{Path: "/dev/sda", Name: "v"}}, Force: true})
		b.must(err)
	})
}
