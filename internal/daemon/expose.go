package daemon

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/config"
	"github.com/ssdcached/ssdcached/internal/nbd"
	"github.com/ssdcached/ssdcached/pkg/cache"
	"github.com/ssdcached/ssdcached/pkg/ublk"
)

// kernelPatience bounds a step that waits for a device's requests or users.
const kernelPatience = 90 * time.Second

// ownerOf is the tag by which a later process knows a volume's ublk device.
func ownerOf(cacheKey string, volumeID int) uint64 {
	sum := sha256.Sum256(fmt.Append(nil, cacheKey, "/", volumeID))
	return binary.LittleEndian.Uint64(sum[:]) | 1
}

func (v *volume) owner() uint64 { return ownerOf(v.d.site.key, v.Info().ID) }

// waiting reports whether an earlier process left the volume's ublk device behind.
func (v *volume) waiting(ctx context.Context) bool {
	_, err := ublk.Find(ctx, v.owner())
	return err == nil
}

// removeOrphan deletes a device that an earlier process left behind. Unless forced, it refuses one that is in use.
func removeOrphan(ctx context.Context, owner uint64, force bool) (number int, err error) {
	path, err := ublk.Find(ctx, owner)
	if err != nil {
		return ublk.AnyNumber, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if !force && isOpen(path) {
		err = ublk.ErrInUse
	} else {
		err = ublk.Remove(ctx, owner, force)
	}
	if errors.Is(err, ublk.ErrInUse) {
		err = fmt.Errorf("%s is still in use, and waits for the daemon. Nothing was changed. Run 'ssdcached serve' with ublk, and unmount it first", path)
	}
	number, _ = strconv.Atoi(strings.TrimPrefix(path, "/dev/ublkb"))
	return number, err
}

// isOpen finds the users of a device or its partitions who hold no claim on it, such as dd or a virtual machine.
func isOpen(path string) bool {
	names := regexp.MustCompile("^" + regexp.QuoteMeta(path) + `(p\d+)?$`)
	links, _ := filepath.Glob("/proc/[0-9]*/fd/*")
	return slices.ContainsFunc(links, func(link string) bool {
		target, _ := os.Readlink(link)
		return names.MatchString(target)
	})
}

// inUse reports whether the volume, served or waiting, is mounted or open. The caller holds admin.
func (v *volume) inUse(ctx context.Context) bool {
	if v.servedAt() != "" && v.ublk == nil {
		return v.d.nbd.Clients(v.name) > 0
	}
	path, err := ublk.Find(ctx, v.owner())
	if err != nil {
		return false
	}
	claim, err := os.OpenFile(path, os.O_RDONLY|os.O_EXCL, 0)
	if err == nil {
		_ = claim.Close()
	}
	return errors.Is(err, syscall.EBUSY) || isOpen(path)
}

// planNumbers gives each volume the device number that it is told to have or had before, and the others the lowest left.
func (d *Daemon) planNumbers() {
	d.numberMu.Lock()
	defer d.numberMu.Unlock()
	volumes, taken := d.list(), map[int]bool{}
	for _, listed := range d.config.Load().Volumes {
		taken[listed.Number] = true
	}
	for _, v := range volumes {
		if listed, ok := d.config.Load().Volume(v.name); v.number != ublk.AnyNumber {
			taken[v.number] = true
		} else if ok && listed.Number != config.AnyNumber {
			v.number = listed.Number
		} else if had, err := strconv.Atoi(v.Info().Notes[noteNumber]); err == nil && had >= 0 && !taken[had] {
			v.number, taken[had] = had, true
		}
	}
	for _, v := range volumes {
		for next := 0; v.number == ublk.AnyNumber; next++ {
			if !taken[next] {
				v.number, taken[next] = next, true
			}
		}
	}
}

// expose offers the volume to its users, unless it is offered. The caller holds admin.
func (v *volume) expose(ctx context.Context) (err error) {
	if !v.d.serving || v.servedAt() != "" {
		return nil
	}
	if v.d.nbd != nil {
		err = v.exposeByNBD(ctx)
	} else {
		err = v.exposeByUblk(ctx)
	}
	if err != nil {
		err = fmt.Errorf("volume %s cannot be served, and its data is untouched: %w", v.name, err)
		v.setProblem(err)
		return err
	}
	if v.link.Load() != nil {
		v.setProblem(nil)
	}
	v.d.log.Info("serving", "volume", v.name, "device", v.servedAt(), "disk", v.Info().Path, "mode", v.Stats().Mode)
	return nil
}

func (v *volume) export() nbd.Export {
	info := v.Info()
	return nbd.Export{Name: v.name, Size: info.Size, SectorSize: info.SectorSize, Backend: nbdBackend{v}}
}

func (v *volume) exposeByNBD(ctx context.Context) error {
	// A filesystem that waits on a ublk device would come back to a volume that had changed under it.
	if _, err := removeOrphan(ctx, v.owner(), false); err != nil {
		return err
	}
	v.ClearFlushFailure()
	if err := v.d.nbd.Add(v.export()); err != nil {
		return err
	}
	v.setServedAt("nbd+unix:///" + v.name + "?socket=" + (&url.URL{Path: v.d.nbdSocket}).EscapedPath())
	return nil
}

func (v *volume) exposeByUblk(ctx context.Context) error {
	d := v.d
	ctx, cancel := context.WithTimeout(ctx, kernelPatience)
	defer cancel()
	served, err := v.openUblk(ctx)
	if err != nil {
		return err
	}
	if !served.TakenOver() {
		v.ClearFlushFailure()
	}
	if v.Info().Notes[noteNumber] == "" {
		d.warnIf(v.relabel(func(label *cache.Label) { label.Notes[noteNumber] = strconv.Itoa(served.Number()) }), "the device's number could not be noted")
	}
	d.warnIf(d.udev.Name(v.name, served.Number()), "the link in /dev/ssdcached could not be made")
	if err := served.Start(ctx, newUblkHandler(v, served.Tags())); err != nil {
		if !served.TakenOver() {
			d.udev.Unname(v.name, served.Number())
		}
		return err
	}
	v.ublk = served
	v.setServedAt(served.Path())
	go func() {
		if <-served.Done(); served.Err() != nil {
			d.fail(fmt.Errorf("volume %s is no longer served: %w. No write is lost. Run 'ssdcached serve' to take it over", v.name, served.Err()))
		}
	}()
	return nil
}

func (v *volume) openUblk(ctx context.Context) (*ublk.Device, error) {
	info := v.Info()
	shape := ublk.Config{Owner: v.owner(), Number: v.number, Size: info.Size, SectorSize: info.SectorSize, ChunkSize: v.d.site.header.SetSize}
	if l := v.link.Load(); l != nil {
		shape.PhysicalSectorSize = l.file.PhysicalSectorSize()
	}
	listed, isListed := v.d.config.Load().Volume(v.name)
	for {
		served, err := ublk.Open(ctx, shape)
		if !errors.Is(err, ublk.ErrNumberTaken) || isListed && listed.Number != config.AnyNumber {
			if err == nil && !served.TakenOver() && shape.Number != v.number && info.Notes[noteNumber] != "" {
				v.d.log.Warn("another program has the volume's usual device number", "volume", v.name, "usual", v.number, "now", shape.Number)
			}
			return served, err
		}
		shape.Number = v.d.numberAfter(shape.Number)
	}
}

// numberAfter passes over the numbers that other volumes will ask for.
func (d *Daemon) numberAfter(number int) int {
	d.numberMu.Lock()
	defer d.numberMu.Unlock()
	for number++; slices.ContainsFunc(d.list(), func(v *volume) bool { return v.number == number }); {
		number++
	}
	return number
}

// withdraw takes the volume from its users if it has none, and otherwise returns ublk.ErrInUse. The caller holds admin.
func (v *volume) withdraw(ctx context.Context) error {
	switch at := v.servedAt(); {
	case at == "":
		return nil
	case v.ublk == nil && v.d.nbd.Clients(v.name) > 0:
		return ublk.ErrInUse
	case v.ublk == nil:
		v.d.nbd.Remove(v.name)
		v.setServedAt("")
		return nil
	case isOpen(at):
		return ublk.ErrInUse
	}
	return v.stopUblk(ctx)
}

func (v *volume) stopUblk(ctx context.Context) error {
	// A stop that is given up halfway leaves a device that is neither served nor gone.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), kernelPatience)
	defer cancel()
	if err := v.ublk.Stop(ctx); err != nil {
		return err
	}
	v.d.udev.Unname(v.name, v.ublk.Number())
	v.ublk = nil
	v.setServedAt("")
	return nil
}
