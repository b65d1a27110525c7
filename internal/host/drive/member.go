package drive

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/host/device"
	"github.com/ssdcached/ssdcached/internal/host/sysfs"
	"github.com/ssdcached/ssdcached/pkg/hdparm"
)

const (
	// maxFailures is how many stops in a row may fail before a drive is left alone.
	maxFailures = 3
	// secondChance is when a drive that was left alone is tried again, if it has ever stopped.
	secondChance = 24 * time.Hour
	// longestSelfTest is how long one is waited for. Some Samsung drives go on reporting a test that has ended.
	longestSelfTest = 48 * time.Hour
)

// port is the way to one drive.
type port interface {
	Standby(hdparm.Protocol) error
	Stop() error
	Start() error
	PowerState(hdparm.Protocol) (hdparm.PowerState, error)
	SelfTesting(hdparm.Protocol) (bool, error)
	// Touch reads from the platters.
	Touch() error
	BytesRead() int64
	Close() error
}

type hardware struct {
	*hdparm.Drive
	file *device.File
}

func openHardware(node sysfs.Node) (port, error) {
	file, err := device.Open(node.DevPath(), device.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	if opened, _ := file.Node(); opened != node {
		file.Close()
		return nil, fmt.Errorf("%s is another device than the kernel's %s", node.DevPath(), node.Name())
	}
	drive, err := hdparm.Open(node.DevPath())
	if err != nil {
		file.Close()
		return nil, err
	}
	return hardware{drive, file}, nil
}

// Touch picks its place at random, as a drive answers from its own cache without spinning up.
func (h hardware) Touch() error {
	size := int64(h.file.PhysicalSectorSize())
	_, err := h.file.ReadAt(device.Buffer(int(size)), rand.Int64N(max(1, h.file.Size()/size))*size)
	return err
}

func (h hardware) BytesRead() int64 { return h.file.BytesRead() }

func (h hardware) Close() error { return errors.Join(h.Drive.Close(), h.file.Close()) }

// member is one drive of a Group.
type member struct {
	node sysfs.Node
	traits
	port    port // nil for a drive that takes no commands
	openErr error
	log     *slog.Logger

	mu     sync.Mutex // never held across a command
	belief belief
}

// belief is what was chosen for a drive and what has been learned of it.
type belief struct {
	setting  Method
	methods  []Method // those that it has not rejected, the one in use first
	whyNone  string
	failures int
	proven   Method    // the last to work
	retryAt  time.Time // when to go back to it
	// mayAsk allows power queries. Trust in the answers comes only from a drive that has said "standby" when we knew
	// that it was: some bridges, and QEMU, say "active" for ever.
	mayAsk, trusted, judged bool
	noSelfTestLog           bool
	testingSince            time.Time // when it first said so, unless it has denied it since
	stopped                 bool
	stoppedAt               uint64 // its activity when it was stopped
}

func (m *member) believed() belief {
	m.mu.Lock()
	defer m.mu.Unlock()
	if b := &m.belief; len(b.methods) == 0 && b.proven != "" && time.Now().After(b.retryAt) {
		b.methods = []Method{b.proven}
	}
	return m.belief
}

func (m *member) close() error {
	if m.port == nil {
		return nil
	}
	return m.port.Close()
}

func (m *member) learn(change func(*belief)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change(&m.belief)
}

func (b belief) method() Method {
	if len(b.methods) == 0 {
		return None
	}
	return b.methods[0]
}

// suspended tells whether the kernel's runtime power management has the drive, so that any command would resume it.
func (m *member) suspended() bool {
	status := m.node.Attr("device/power/runtime_status")
	return status == "suspended" || status == "suspending"
}

func (m *member) saysAsleep(method Method) bool {
	state, _ := m.port.PowerState(method.protocol())
	return state == hdparm.Standby || state == hdparm.Stopped
}

// needsStop decides whether to send the drive a stop, and refuses one that would abort a self-test.
func (m *member) needsStop(leftStopped bool) (bool, error) {
	b := m.believed()
	// On some bridges a second stop wakes the drive.
	if m.suspended() || leftStopped && (!b.trusted || m.saysAsleep(b.method())) {
		return false, nil
	}
	if b.noSelfTestLog || m.jmicron && !b.mayAsk {
		return true, nil
	}
	if b.mayAsk && m.saysAsleep(b.method()) {
		return true, nil // it runs no test, and asking about one would wake it
	}
	var err error
	for _, method := range b.methods {
		var testing bool
		if testing, err = m.port.SelfTesting(method.protocol()); testing {
			err = m.awaitSelfTest()
			return err == nil, err
		}
		if !errors.Is(err, errors.ErrUnsupported) {
			break
		}
	}
	if err != nil {
		m.log.Debug("can't tell whether the drive runs a self-test", "error", err)
		// A SATA drive rejects the question only until someone turns SMART on. Bridges take it badly each time.
		m.learn(func(b *belief) { b.noSelfTestLog = m.usb })
	} else {
		m.learn(func(b *belief) { b.testingSince = time.Time{} })
	}
	return true, nil
}

// awaitSelfTest refuses the stop of a drive that reports a self-test, unless it has done so for too long.
func (m *member) awaitSelfTest() error {
	m.learn(func(b *belief) { b.testingSince = cmp.Or(b.testingSince, time.Now()) })
	if since := m.believed().testingSince; time.Since(since) >= longestSelfTest {
		m.log.Info("the drive's self-test is taken to have ended, although it is still reported", "since", since)
		return nil
	}
	return fmt.Errorf("%s is running a self-test", m.node.DevPath())
}

func (m *member) stop() error {
	b := m.believed()
	var err error
	for i, method := range b.methods {
		if method == SCSIStop {
			err = m.port.Stop()
		} else {
			err = m.port.Standby(method.protocol())
		}
		if errors.Is(err, errors.ErrUnsupported) {
			continue
		}
		confirmed := b.mayAsk && m.saysAsleep(method)
		if err != nil && !confirmed { // some bridges report an error and stop the drive all the same
			break
		}
		m.learn(func(now *belief) {
			if now.setting == b.setting {
				now.methods, now.proven = b.methods[i:], method
			}
			now.failures, now.trusted, now.judged = 0, confirmed, true
		})
		return nil
	}
	if err == nil {
		return fmt.Errorf("%s: %s", m.node.DevPath(), b.whyNone)
	}
	m.learn(func(now *belief) {
		now.failures++
		hopeless := b.proven == "" && (errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission))
		if now.setting == b.setting && (hopeless || now.failures >= maxFailures) {
			now.methods, now.whyNone, now.retryAt = nil, err.Error()+m.advice(b.setting, err), time.Now().Add(secondChance)
		}
	})
	return fmt.Errorf("%s: %w", m.node.DevPath(), err)
}

func (m *member) advice(setting Method, err error) string {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return ""
	case !m.ata && setting != SCSIStop:
		return "; the method scsi-stop may work"
	}
	return "; another method may work"
}

func (m *member) wake() error {
	m.learn(func(b *belief) { b.stopped = false })
	// SAS drives can fail I/O even from standby. A suspended drive is the kernel's to resume, which the read has it do.
	method := m.believed().method()
	if !m.ata && !m.suspended() && (method == SCSIStop || !m.usb) {
		if err := m.port.Start(); err != nil {
			m.log.Debug("the drive refused a start", "error", err)
		}
	}
	err := m.port.Touch()
	if err != nil { // the first command after a slow spin-up fails on some adapters
		m.revive()
		err = m.port.Touch()
	}
	return err
}

func (m *member) woken() bool {
	b := m.believed()
	if !b.mayAsk || b.judged && !b.trusted || m.suspended() {
		return false
	}
	state, _ := m.port.PowerState(b.method().protocol())
	if !b.judged { // an earlier process stopped it
		m.learn(func(b *belief) { b.judged, b.trusted = true, state == hdparm.Standby || state == hdparm.Stopped })
	}
	return b.trusted && state == hdparm.Spinning
}

// revive starts a drive that is waiting for that, and tells whether it did.
func (m *member) revive() bool {
	if m.port == nil || m.ata || m.suspended() {
		return false
	}
	if state, _ := m.port.PowerState(hdparm.SCSI); state != hdparm.Stopped && state != hdparm.Standby {
		return false
	}
	if err := m.port.Start(); err != nil {
		m.log.Warn("the drive is stopped and does not start", "error", err)
		return false
	}
	m.learn(func(b *belief) { b.stopped = false })
	m.log.Info("started the drive, which was found stopped")
	return true
}
