package daemon

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/ssdcached/ssdcached/internal/base/await"
	"github.com/ssdcached/ssdcached/pkg/cache"
)

// The values of noteEncrypted. With either, the volume passes requests through.
const (
	stillCached = "cached"
	vacated     = "vacated"
)

const vacateInterval = time.Minute

const unsureOfEncryption = "nothing new is cached, as it can't be told whether the disk is encrypted. No data is at risk. Check that /sys is mounted, and restart the daemon"

const goodSetUps = "Either use the device below the encryption as the disk, and open LUKS on top of the volume, or put the cache on an encrypted device too"

// encryption keeps the plain text of an encrypted disk off the SSD.
type encryption struct {
	v      *volume
	unsure atomic.Bool // whether the disk is encrypted, so nothing new is cached
}

// wouldExpose reports whether the cache would hold in plain text what the disk encrypts.
func (s *site) wouldExpose(disk string) (bool, error) {
	below, err := s.devices.Encrypted(disk)
	if err != nil || !below.Any {
		return false, err
	}
	ssd, err := s.devices.Encrypted(s.path)
	return err == nil && !ssd.All, err
}

func (s *site) refuseToExpose(disk string) error {
	switch exposed, err := s.wouldExpose(disk); {
	case err != nil:
		return message.Refuse("%w, and the SSD must not hold an encrypted disk's plain text", err).Next("Check that /sys is mounted, and run this as root")
	case exposed:
		return message.Refuse("the disk %s is encrypted and the cache %s is not, so the SSD would hold the disk's data in plain text", disk, s.path).Next("%s", goodSetUps)
	}
	return nil
}

// connect is Connect, but ends the caching of an encrypted disk, which an earlier release may have
// attached. The mode changes first, so that no fill is under way when the volume leaves its slots.
func (e *encryption) connect(path string, offer cache.Disk) (cache.Ruling, error) {
	v := e.v
	if v.d.site.away != nil { // a stand-in holds no data
		return v.engine.Connect(offer)
	}
	before := v.engine.Info().Notes[noteEncrypted]
	exposed, err := v.d.site.wouldExpose(path)
	if e.unsure.Swap(err != nil) != (err != nil) {
		v.configure()
	}
	if err != nil {
		v.d.log.Warn(unsureOfEncryption, "volume", v.name, "error", err)
		return v.engine.Connect(offer)
	}
	if exposed && before == "" {
		e.note(stillCached)
	}
	ruling, err := v.engine.Connect(offer)
	if err != nil {
		e.note(before) // it may be another disk
	} else if !exposed {
		e.note("")
	}
	return ruling, err
}

func (e *encryption) note(value string) {
	v := e.v
	if v.engine.Info().Notes[noteEncrypted] != value {
		v.d.warnIf(v.note(noteEncrypted, value), "whether the disk is encrypted could not be noted")
		v.configure()
	}
}

// vacateIfNeeded drains and erases the volume in the background, for as long as it has this disk.
func (e *encryption) vacateIfNeeded(l *connection) {
	v := e.v
	d, label := v.d, v.engine.Info().Label
	for _, problem := range encryptionProblems(label) {
		d.log.Warn(problem, "volume", v.name)
	}
	if !d.serving || d.site.away != nil || label.Notes[noteEncrypted] != stillCached {
		return
	}
	d.workers.Go(func() {
		for v.disk() == l {
			err := e.vacate(l)
			if err == nil || d.life.Err() != nil {
				return
			}
			d.log.Error("the encrypted disk's data is still on the SSD; this is tried again", "volume", v.name, "error", err)
			if await.Pause(d.life, vacateInterval) != nil {
				return
			}
		}
	})
}

func (e *encryption) vacate(l *connection) error {
	v := e.v
	if err := v.drain(v.d.life, nil); err != nil {
		return err
	}
	v.admin.Lock()
	defer v.admin.Unlock()
	if v.disk() != l {
		return nil
	}
	if err := v.engine.Vacate(v.d.life); err != nil {
		return err
	}
	e.note(vacated)
	v.d.eraseInBackground()
	return nil
}

// encryptionProblems is for a volume's status.
func encryptionProblems(label cache.Label) []string {
	const why = "the disk is encrypted and the cache is not, so nothing is cached for it"
	switch label.Notes[noteEncrypted] {
	case "":
		return nil
	case stillCached:
		return []string{why + ". The SSD still holds its plain text, which the daemon writes back and erases while it has the disk"}
	}
	return []string{fmt.Sprintf("%s. No data is at risk. To cache it again, run 'ssdcached detach %s'. %s", why, label.Name, goodSetUps)}
}
