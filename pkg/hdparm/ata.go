package hdparm

import "fmt"

const (
	ataSMART            = 0xb0
	ataStandbyImmediate = 0xe0
	ataCheckPowerMode   = 0xe5

	ataSectorSize = 512
)

// Bits of the status register.
const (
	ataBusy  = 0x80
	ataReady = 0x40
	ataFault = 0x20
	ataError = 0x01
)

type ataCommand struct {
	opcode, features, lbaLow, lbaMid, lbaHigh byte
	readsSector, wantsRegisters               bool
	extended                                  bool // a 48-bit command, which ATA12 can't carry
}

func (c ataCommand) wrap(via Protocol) command {
	const (
		nonData, pioIn = 3 << 1, 4 << 1
		checkCondition = 0x20 // return the registers, also on success
		sectorsIn      = 0x0e // from the device, as many sectors as the count says
		device         = 0x40
	)
	wrapped := command{timeout: commandTimeout}
	protocol, flags, count := byte(nonData), byte(0), byte(0)
	if c.readsSector {
		protocol, flags, count, wrapped.dataLength = pioIn, sectorsIn, 1, ataSectorSize
	}
	if c.wantsRegisters {
		flags |= checkCondition
	}
	if c.extended {
		protocol |= 1
	}
	if via == ATA12 {
		wrapped.cdb = []byte{0xa1, protocol, flags, c.features, count, c.lbaLow, c.lbaMid, c.lbaHigh, device, c.opcode, 0, 0}
	} else {
		wrapped.cdb = []byte{0x85, protocol, flags, 0, c.features, 0, count, 0, c.lbaLow, 0, c.lbaMid, 0, c.lbaHigh, device, c.opcode, 0}
	}
	return wrapped
}

type ataReply struct {
	data []byte
	sense
}

func (d *Drive) ata(via Protocol, c ataCommand) (ataReply, error) {
	if via != ATA16 && via != ATA12 {
		return ataReply{}, fmt.Errorf("unknown protocol %d", via)
	}
	data, s, err := d.exchange(c.wrap(via))
	switch {
	case err != nil:
	case !s.hasRegisters:
		err = s.failure()
	case s.registers.status&(ataFault|ataError) != 0:
		err = s
	case !s.registers.valid(): // good registers outrank the sense key, which some bridges get wrong
		err = s.failure()
	}
	return ataReply{data, s}, err
}

// valid is false for the zeroes that a bridge returns when it has not read the registers.
func (r registers) valid() bool { return r.status&(ataBusy|ataReady) == ataReady }

func (d *Drive) ataPowerState(via Protocol) (PowerState, error) {
	r, err := d.ata(via, ataCommand{opcode: ataCheckPowerMode, wantsRegisters: true})
	if err != nil || !r.hasRegisters || !r.registers.valid() {
		return Unknown, err
	}
	switch r.registers.count {
	case 0x00, 0x01, 0x40: // Standby_z, Standby_y, NV cache with the spindle down
		return Standby, nil
	case 0x41, 0x80, 0x81, 0x82, 0x83, 0xff: // NV cache with the spindle up, idle, Idle_a to Idle_c, active
		return Spinning, nil
	}
	return Unknown, nil
}

func (d *Drive) ataSelfTesting(via Protocol) (bool, error) {
	const readData, selfTestStatus, inProgress = 0xd0, 363, 0xf
	r, err := d.ata(via, ataCommand{opcode: ataSMART, features: readData, lbaMid: 0x4f, lbaHigh: 0xc2, readsSector: true})
	if err != nil {
		return false, err
	}
	if len(r.data) <= selfTestStatus {
		return false, errShortAnswer
	}
	// The lower digit is the tenths that remain, 9 at most. A bridge that fills the buffer with ff is not testing.
	status := r.data[selfTestStatus]
	return status>>4 == inProgress && status&0x0f <= 9, nil
}
