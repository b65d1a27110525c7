package nbd

import (
	"errors"
	"fmt"
	"io"
)

const maxOption = 4 * maxName

// handshake returns the export that the client chose, or nil if it chose to leave.
func (c *connection) handshake(s *Server) (*export, error) {
	greeting := wire.AppendUint64(wire.AppendUint64(nil, magicGreeting), magicOption)
	if _, err := c.conn.Write(wire.AppendUint16(greeting, handshakeFixedNewstyle|handshakeNoZeroes)); err != nil {
		return nil, err
	}
	var header [16]byte
	if _, err := io.ReadFull(c.in, header[:4]); err != nil {
		return nil, err
	}
	flags := wire.Uint32(header[:])
	if flags&^(handshakeFixedNewstyle|handshakeNoZeroes) != 0 {
		return nil, fmt.Errorf("unknown handshake flags %#x", flags)
	}

	for {
		if _, err := io.ReadFull(c.in, header[:]); err != nil {
			return nil, err
		}
		option, length := wire.Uint32(header[8:]), wire.Uint32(header[12:])
		if wire.Uint64(header[:]) != magicOption {
			return nil, errors.New("not an NBD option")
		}
		if length > maxOption {
			return nil, fmt.Errorf("an option of %d bytes is over the limit of %d", length, maxOption)
		}
		data := make([]byte, length)
		if _, err := io.ReadFull(c.in, data); err != nil {
			return nil, err
		}

		reply := optionReply{option: option}
		var chosen *export
		switch option {
		case optionExportName: // the old way, which has no means of refusal
			if chosen = s.lookUp(string(data), c); chosen == nil {
				return nil, fmt.Errorf("no export is named %q", data)
			}
			reply.bytes = appendSizeAndFlags(nil, chosen)
			if flags&handshakeNoZeroes == 0 {
				reply.bytes = append(reply.bytes, make([]byte, 124)...)
			}
		case optionAbort:
			reply.add(replyAck, nil)
			_, _ = c.conn.Write(reply.bytes) // the client need not wait for it
			return nil, nil
		case optionList:
			reply.list(s, data)
		case optionInfo:
			reply.describe(s, data, nil)
		case optionGo:
			chosen = reply.describe(s, data, c)
		default:
			reply.add(replyUnsupported, nil)
		}
		if _, err := c.conn.Write(reply.bytes); err != nil || chosen != nil {
			return chosen, err
		}
	}
}

// optionReply collects the messages that answer one option.
type optionReply struct {
	option uint32
	bytes  []byte
}

func (r *optionReply) add(kind uint32, data []byte) {
	r.bytes = wire.AppendUint64(r.bytes, magicOptionReply)
	r.bytes = wire.AppendUint32(r.bytes, r.option)
	r.bytes = wire.AppendUint32(r.bytes, kind)
	r.bytes = wire.AppendUint32(r.bytes, uint32(len(data)))
	r.bytes = append(r.bytes, data...)
}

func (r *optionReply) list(s *Server, data []byte) {
	if len(data) != 0 {
		r.add(replyInvalid, []byte("a list request carries no data"))
		return
	}
	for _, name := range s.names() {
		r.add(replyServer, append(wire.AppendUint32(nil, uint32(len(name))), name...))
	}
	r.add(replyAck, nil)
}

// describe says all there is to say of an export: clients must ignore what they did not ask for.
func (r *optionReply) describe(s *Server, data []byte, user *connection) *export {
	name, ok := parseInfoRequest(data)
	if !ok {
		r.add(replyInvalid, []byte("the request's lengths do not add up"))
		return nil
	}
	e := s.lookUp(name, user)
	if e == nil {
		r.add(replyUnknown, []byte("no volume has that name"))
		return nil
	}
	r.add(replyInfo, appendSizeAndFlags(wire.AppendUint16(nil, infoExport), e))
	r.add(replyInfo, append(wire.AppendUint16(nil, infoName), e.Name...))
	sizes := wire.AppendUint16(nil, infoBlockSize)
	for _, size := range []int{e.SectorSize, max(e.SectorSize, 4096), maxPayload} {
		sizes = wire.AppendUint32(sizes, uint32(size))
	}
	r.add(replyInfo, sizes)
	r.add(replyAck, nil)
	return e
}

// parseInfoRequest reads a counted name, which a counted list of 16-bit wishes follows.
func parseInfoRequest(data []byte) (name string, ok bool) {
	if len(data) < 6 || uint64(wire.Uint32(data)) > uint64(len(data)-6) {
		return "", false
	}
	end := 4 + int(wire.Uint32(data))
	return string(data[4:end]), len(data) == end+2+2*int(wire.Uint16(data[end:]))
}

func appendSizeAndFlags(b []byte, e *export) []byte {
	return wire.AppendUint16(wire.AppendUint64(b, uint64(e.size.Load())), Flags)
}
