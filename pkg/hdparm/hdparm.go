// Package hdparm sends power, flush and SMART commands to SATA, SAS and USB drives through Linux's SG_IO.
//
// Every call blocks until the drive answers, which can take minutes for a failing one, so make them from a goroutine
// that serves no I/O. ATA commands and Flush need CAP_SYS_RAWIO. Any command resumes a drive that the kernel's runtime power
// management has suspended.
//
// There is no ATA SLEEP here: only a reset ends it, so even a power query would wake the drive.
package hdparm

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Protocol is the way in which a command reaches the drive. Any other value gives an error, and nothing is sent.
type Protocol int

const (
	ATA16 Protocol = iota // ATA PASS-THROUGH(16): SATA drives and most USB bridges
	ATA12                 // ATA PASS-THROUGH(12): a few USB bridges
	SCSI                  // SAS drives
)

// PowerState is a drive's answer to whether it spins.
type PowerState int

const (
	Unknown  PowerState = iota // the drive or its bridge gave no usable answer
	Spinning                   // active, or in any idle state
	Standby                    // spun down; I/O spins it up
	Stopped                    // spun down; I/O fails until Start
)

func (s PowerState) String() string {
	switch s {
	case Spinning:
		return "spinning"
	case Standby:
		return "standby"
	case Stopped:
		return "stopped"
	}
	return "unknown"
}

// A command that times out is aborted and the link is reset, so a short limit does harm.
const (
	commandTimeout = time.Minute
	startTimeout   = 2 * time.Minute
)

// Drive is an open drive. It is safe for concurrent use. An error from any of its commands matches
// errors.ErrUnsupported if the drive, its bridge or its driver rejects that kind of command.
type Drive struct {
	file *os.File
	send func(command) (reply, error)
}

// Open opens a whole drive, such as /dev/sda, without sending it anything.
func Open(path string) (*Drive, error) {
	// Read-only, because udev probes a drive whenever a writable descriptor of it is closed.
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	return &Drive{file, func(c command) (reply, error) { return sendSGIO(file, c) }}, nil
}

// Close closes the drive and leaves its power state as it is.
func (d *Drive) Close() error { return d.file.Close() }

// Flush has the drive write out its cache, also where the kernel believes that it has none and so drops flushes.
// The error matches errors.ErrUnsupported only if the command is unknown to the drive or its driver.
func (d *Drive) Flush() error { return named("SYNCHRONIZE CACHE", d.synchronizeCache()) }

// Standby spins the drive down so that the next I/O spins it up. Flush the drive first: not all do so themselves.
func (d *Drive) Standby(via Protocol) error {
	if via == SCSI {
		return named("START STOP UNIT (standby)", d.startStop(conditionStandby))
	}
	_, err := d.ata(via, ataCommand{opcode: ataStandbyImmediate})
	return named("STANDBY IMMEDIATE", err)
}

// Stop spins a SCSI drive down so that I/O fails until Start. Prefer Standby where the drive has it.
func (d *Drive) Stop() error {
	return named("START STOP UNIT (stop)", d.startStop(conditionStop))
}

// Start spins a SCSI drive up, from standby or stopped, and returns when it is ready for I/O.
func (d *Drive) Start() error {
	return named("START STOP UNIT (start)", d.start())
}

// PowerState asks the drive whether it spins. Most drives answer without waking; some USB bridges wake them, and
// some always say Spinning. An answer that is not understood is Unknown, never Standby.
func (d *Drive) PowerState(via Protocol) (PowerState, error) {
	if via == SCSI {
		state, err := d.scsiPowerState()
		return state, named("REQUEST SENSE", err)
	}
	state, err := d.ataPowerState(via)
	return state, named("CHECK POWER MODE", err)
}

// SelfTesting tells whether a self-test is running, which Standby would abort. Asking wakes most drives.
func (d *Drive) SelfTesting(via Protocol) (bool, error) {
	if via == SCSI {
		running, err := d.scsiSelfTesting()
		return running, named("LOG SENSE", err)
	}
	running, err := d.ataSelfTesting(via)
	return running, named("SMART READ DATA", err)
}

func named(command string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", command, err)
}

var errShortAnswer = errors.New("the drive's answer is cut short")
