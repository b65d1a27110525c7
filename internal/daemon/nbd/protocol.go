package nbd

import "encoding/binary"

// The protocol's numbers, from the NBD project's doc/proto.md.

var wire = binary.BigEndian

const (
	magicGreeting    = 0x4e42444d41474943
	magicOption      = 0x49484156454f5054
	magicOptionReply = 0x3e889045565a9
	magicRequest     = 0x25609513
	magicReply       = 0x67446698

	handshakeFixedNewstyle = 1 << 0
	handshakeNoZeroes      = 1 << 1

	optionExportName = 1
	optionAbort      = 2
	optionList       = 3
	optionInfo       = 6
	optionGo         = 7

	replyAck         = 1
	replyServer      = 2
	replyInfo        = 3
	replyUnsupported = 1<<31 + 1
	replyInvalid     = 1<<31 + 3
	replyUnknown     = 1<<31 + 6

	infoExport    = 0
	infoName      = 1
	infoBlockSize = 3

	exportHasFlags  = 1 << 0
	exportFlush     = 1 << 2
	exportFUA       = 1 << 3
	exportTrim      = 1 << 5
	exportZeroes    = 1 << 6
	exportMultiConn = 1 << 8
	// Flags are the transmission flags of every export.
	Flags = exportHasFlags | exportFlush | exportFUA | exportTrim | exportZeroes | exportMultiConn

	commandRead       = 0
	commandWrite      = 1
	commandDisconnect = 2
	commandFlush      = 3
	commandTrim       = 4
	commandZeroes     = 6

	flagFUA    = 1 << 0
	flagNoHole = 1 << 1

	requestSize = 28
	replySize   = 16
)

// errorCode is an error as the protocol numbers it.
type errorCode uint32

const (
	success      errorCode = 0
	errorIO      errorCode = 5
	errorInvalid errorCode = 22
	errorNoSpace errorCode = 28
)

type request struct {
	flags, command uint16
	cookie, offset uint64
	length         uint32
}

func parseRequest(b *[requestSize]byte) (r request, ok bool) {
	return request{
		flags: wire.Uint16(b[4:]), command: wire.Uint16(b[6:]),
		cookie: wire.Uint64(b[8:]), offset: wire.Uint64(b[16:]), length: wire.Uint32(b[24:]),
	}, wire.Uint32(b[:]) == magicRequest
}

// check returns the error that a request earns without reaching the backend.
func (r request) check(e *export) errorCode {
	allowed, pastEnd := uint16(flagFUA), errorInvalid
	switch r.command {
	case commandRead, commandTrim, commandFlush:
	case commandWrite:
		pastEnd = errorNoSpace
	case commandZeroes:
		allowed, pastEnd = flagFUA|flagNoHole, errorNoSpace
	default:
		return errorInvalid
	}
	size, length := uint64(e.size.Load()), uint64(r.length)
	switch {
	case r.flags&^allowed != 0, r.hasData() && r.length > maxPayload:
		return errorInvalid
	case r.command == commandFlush:
		return success
	case r.offset > size || length > size-r.offset:
		return pastEnd
	case (r.offset|length)%uint64(e.SectorSize) != 0:
		return errorInvalid
	}
	return success
}

func (r request) hasData() bool { return r.command == commandRead || r.command == commandWrite }
