package hdparm

import (
	"errors"
	"time"
)

// Byte 4 of START STOP UNIT. The bit that ejects the medium is never set.
const (
	conditionStop    = 0x00
	conditionStart   = 0x01
	conditionStandby = 0x30
)

func (d *Drive) scsi(c command) ([]byte, error) {
	data, s, err := d.exchange(c)
	if err != nil {
		return nil, err
	}
	return data, s.failure()
}

func (d *Drive) startStop(condition byte) error {
	_, err := d.scsi(command{cdb: []byte{0x1b, 0, 0, 0, condition, 0}, timeout: startTimeout})
	return err
}

func (d *Drive) testUnitReady() error {
	_, err := d.scsi(command{cdb: make([]byte, 6), timeout: commandTimeout})
	return err
}

func (d *Drive) start() error {
	const pause = 250 * time.Millisecond
	deadline := time.Now().Add(startTimeout)
	for needsStart := true; ; time.Sleep(pause) {
		var err error
		if needsStart {
			err = d.startStop(conditionStart)
		}
		if err == nil {
			err = d.testUnitReady()
		}
		code, ok := notReady(err)
		if !ok || time.Now().After(deadline) {
			return err
		}
		switch code {
		case codeNeedsStart, codeAwaitsPower:
			needsStart = true
		case codeBecomingReady, codeAwaitsSpinUp, codeStartStopRunning:
			needsStart = false
		default:
			return err
		}
	}
}

func notReady(err error) (senseCode, bool) {
	s, ok := errors.AsType[sense](err)
	return s.code, ok && s.key == keyNotReady
}

func (d *Drive) scsiPowerState() (PowerState, error) {
	const length = 18
	data, err := d.scsi(command{cdb: []byte{0x03, 0, 0, 0, length, 0}, dataLength: length, timeout: commandTimeout})
	if err != nil {
		return Unknown, err
	}
	s, ok := parseSense(data) // this command's answer is its data
	if !ok {
		return Unknown, nil
	}
	switch s.code {
	case 0x5e02, 0x5e04, 0x5e09, 0x5e0a, 0x5e43: // Standby_z and Standby_y, by timer or by command
		return Standby, nil
	case 0x5e01, 0x5e03, 0x5e05, 0x5e06, 0x5e07, 0x5e08, 0x5e41, 0x5e42: // Idle_a to Idle_c, active
		return Spinning, nil
	case codeNeedsStart:
		return Stopped, nil
	}
	if s.code>>8 == 0x5e {
		return Unknown, nil
	}
	// Not every drive reports being stopped there.
	err = d.testUnitReady()
	switch code, isNotReady := notReady(err); {
	case err == nil, isNotReady && code == codeSelfTesting:
		return Spinning, nil
	case !isNotReady:
		return Unknown, err
	case code == codeNeedsStart, code == codeAwaitsSpinUp, code == codeAwaitsPower:
		return Stopped, nil
	}
	return Unknown, nil
}

func (d *Drive) scsiSelfTesting() (bool, error) {
	const (
		currentValues, resultsPage = 0x40, 0x10
		length                     = 4 + 20*20 // the header and twenty results, newest first
		newestResult, inProgress   = 8, 0xf
	)
	cdb := []byte{0x4d, 0, currentValues | resultsPage, 0, 0, 0, 0, length >> 8, length & 0xff, 0}
	data, err := d.scsi(command{cdb: cdb, dataLength: length, timeout: commandTimeout})
	if code, ok := notReady(err); ok && code == codeSelfTesting {
		return true, nil
	}
	if err != nil {
		return false, err
	}
	if len(data) <= newestResult || data[0]&0x3f != resultsPage {
		return false, errShortAnswer
	}
	return data[newestResult]&0x0f == inProgress, nil
}

func (d *Drive) synchronizeCache() error {
	const opcode, length = 0x35, 10 // with no range it covers the whole drive, whatever its size
	cdb := make([]byte, length)
	cdb[0] = opcode
	_, err := d.scsi(command{cdb: cdb, timeout: startTimeout}) // a drive may spin up for it
	// Other illegal requests, and commands that an ATA drive aborted, leave data in a cache that is there.
	if s, ok := errors.AsType[sense](err); ok && !s.unknownCommand() {
		return errors.New(s.describe("the drive failed the command"))
	}
	return err
}
