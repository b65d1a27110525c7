package hdparm

import (
	"errors"
	"fmt"
)

// Sense keys.
const (
	keyNoSense        = 0x0
	keyRecovered      = 0x1
	keyNotReady       = 0x2
	keyIllegalRequest = 0x5
	keyUnitAttention  = 0x6
	keyAborted        = 0xb
)

// senseCode is the additional sense code and its qualifier, ASC<<8 | ASCQ.
type senseCode uint16

const (
	codeATARegisters     senseCode = 0x001d
	codeBecomingReady    senseCode = 0x0401
	codeNeedsStart       senseCode = 0x0402
	codeSelfTesting      senseCode = 0x0409
	codeAwaitsSpinUp     senseCode = 0x0411
	codeStartStopRunning senseCode = 0x041a
	codeAwaitsPower      senseCode = 0x041c
	codeInvalidOpcode    senseCode = 0x2000
	codeInvalidField     senseCode = 0x2400
)

// registers are the ATA drive's outputs.
type registers struct{ err, status, count byte }

// sense is the status detail that a drive returns for a command. As an error, it says why the command failed.
type sense struct {
	key          byte
	code         senseCode
	registers    registers
	hasRegisters bool
}

// parseSense reads sense data in either format. It reports false if the data is in neither.
func parseSense(data []byte) (sense, bool) {
	const headerLength = 8
	if len(data) < headerLength {
		return sense{}, false
	}
	// Bridges are careless with the length in byte 7 of the fixed format, so only descriptors are held to it.
	switch data[0] & 0x7f {
	case 0x70, 0x71:
		return parseFixed(data), true
	case 0x72, 0x73:
		s := sense{key: data[1] & 0x0f, code: senseCode(data[2])<<8 | senseCode(data[3])}
		s.registers, s.hasRegisters = findRegisters(data[headerLength:min(len(data), headerLength+int(data[7]))])
		return s, true
	}
	return sense{}, false
}

func findRegisters(descriptors []byte) (registers, bool) {
	const ataReturn, ataReturnLength = 0x09, 14
	for len(descriptors) >= 2 {
		length := 2 + int(descriptors[1])
		if length > len(descriptors) {
			break
		}
		if d := descriptors; d[0] == ataReturn && length >= ataReturnLength {
			return registers{err: d[3], status: d[13], count: d[5]}, true
		}
		descriptors = descriptors[length:]
	}
	return registers{}, false
}

func parseFixed(data []byte) sense {
	s := sense{key: data[2] & 0x0f}
	if len(data) < 14 {
		return s
	}
	s.code = senseCode(data[12])<<8 | senseCode(data[13])
	if s.code != codeATARegisters && s.key != keyAborted {
		return s // the same bytes hold a block address
	}
	switch {
	case data[4] != 0:
		s.registers, s.hasRegisters = registers{err: data[3], status: data[4], count: data[6]}, true
	case data[3]|data[5]|data[6] == 0 && data[9] != 0: // where libata put them before Linux 6.11
		s.registers, s.hasRegisters = registers{err: data[8], status: data[9], count: data[11]}, true
	}
	return s
}

func (s sense) Error() string {
	what := "the drive failed the command"
	switch {
	case s.rejected():
		what = "the drive or its bridge rejects the command"
	case s.key == keyNotReady:
		what = "the drive is not ready"
	}
	return s.describe(what)
}

func (s sense) describe(what string) string {
	text := fmt.Sprintf("%s (sense %x/%02x/%02x", what, s.key, byte(s.code>>8), byte(s.code))
	if s.hasRegisters {
		text += fmt.Sprintf(", ATA status %02x, error %02x", s.registers.status, s.registers.err)
	}
	return text + ")"
}

func (s sense) Is(target error) bool { return target == errors.ErrUnsupported && s.rejected() }

func (s sense) rejected() bool {
	const aborted = 0x04
	return s.key == keyIllegalRequest || s.hasRegisters && s.registers.status&ataError != 0 && s.registers.err == aborted
}

// unknownCommand reports that the drive lacks the command altogether. Some bridges call that an invalid field, or give no code.
func (s sense) unknownCommand() bool {
	return s.key == keyIllegalRequest && (s.code == codeInvalidOpcode || s.code == codeInvalidField || s.code == 0)
}

// exchange sends a command, and gives the drive's sense data if it sent any.
func (d *Drive) exchange(c command) (data []byte, s sense, err error) {
	// A unit attention reports an earlier event, such as a reset, in place of running the command.
	const maxAttentions = 4
	for range maxAttentions {
		r, err := d.send(c)
		if err != nil {
			return nil, sense{}, err
		}
		var ok bool
		s, ok = parseSense(r.sense)
		if r.status != statusGood && (r.status != statusCheckCondition || !ok) {
			return nil, sense{}, fmt.Errorf("the drive failed the command (SCSI status %#02x)", r.status)
		}
		if data = r.data; s.key != keyUnitAttention {
			break
		}
	}
	return data, s, nil
}

func (s sense) failure() error {
	if s.key == keyNoSense || s.key == keyRecovered {
		return nil
	}
	return s
}
