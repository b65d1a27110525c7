package nbd

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
)

// connection is one client. One goroutine reads its requests and starts another for each.
type connection struct {
	conn net.Conn
	in   *bufio.Reader
	done chan struct{}

	stopped  context.Context
	cancel   context.CancelFunc
	deadline sync.Mutex    // keeps a new deadline from undoing stop
	grace    time.Duration // what is left of stopGrace

	inFlight chan struct{}
	requests sync.WaitGroup
	replying await.Lock
}

func newConnection(conn net.Conn) *connection {
	c := &connection{
		conn: conn, in: bufio.NewReaderSize(conn, 16<<10),
		done: make(chan struct{}), inFlight: make(chan struct{}, maxInFlight), replying: await.NewLock(), grace: stopGrace,
	}
	c.stopped, c.cancel = context.WithCancel(context.Background())
	return c
}

// serve returns when the backend has finished with the client's requests. Hanging up is no error.
func (c *connection) serve(handshake func() (*export, error)) error {
	defer c.conn.Close()
	defer c.cancel()
	c.readBy(time.Now().Add(stallLimit))
	c.beginWrite()
	e, err := handshake()
	if err == nil && e != nil {
		c.readBy(time.Time{})
		err = c.transmit(e)
		c.requests.Wait()
	}
	if c.stopped.Err() != nil || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
		return nil
	}
	return err
}

// stop ends the reading of requests. Those that have begun are still answered, if the client listens.
func (c *connection) stop() {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	if c.stopped.Err() == nil {
		c.cancel()
		_ = c.conn.SetReadDeadline(time.Now())
		_ = c.conn.SetWriteDeadline(time.Now().Add(c.grace))
	}
}

// beginWrite sets the deadline for a write, and reports whether its time comes out of the grace.
func (c *connection) beginWrite() (stopping bool) {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	limit, stopping := stallLimit, c.stopped.Err() != nil
	if stopping {
		limit = c.grace
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(limit))
	return stopping
}

func (c *connection) spendGrace(since time.Time) {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	c.grace -= time.Since(since)
}

func (c *connection) readBy(t time.Time) {
	c.deadline.Lock()
	defer c.deadline.Unlock()
	if c.stopped.Err() == nil {
		_ = c.conn.SetReadDeadline(t)
	}
}

func (c *connection) transmit(e *export) error {
	var header [requestSize]byte
	for c.stopped.Err() == nil {
		if _, err := io.ReadFull(c.in, header[:]); err != nil {
			return err
		}
		r, ok := parseRequest(&header)
		if !ok {
			return errors.New("not an NBD request")
		}
		if r.command == commandDisconnect {
			if e.OnGoodbye != nil {
				e.OnGoodbye()
			}
			return nil
		}
		var err error
		if code := r.check(e); code != success {
			err = c.refuse(r, code)
		} else {
			err = c.begin(e, r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *connection) refuse(r request, code errorCode) error {
	if r.command == commandWrite {
		if _, err := io.CopyN(io.Discard, c.in, int64(r.length)); err != nil {
			return err
		}
	}
	c.reply(r, code, nil)
	return nil
}

func (c *connection) begin(e *export, r request) error {
	var b *buffer
	var data []byte
	if r.hasData() && r.length > 0 {
		var err error
		if b, err = borrow(c.stopped, e.memory, int(r.length)); err != nil {
			return err
		}
		data = b.bytes[:r.length]
		if r.command == commandWrite {
			if err := c.receive(data); err != nil {
				b.giveBack(e.memory)
				return err
			}
		}
	}
	c.inFlight <- struct{}{}
	c.requests.Go(func() {
		switch err := perform(e.Backend, r, data); {
		case errors.Is(err, syscall.ENOSPC):
			c.reply(r, errorNoSpace, nil)
		case err != nil:
			c.reply(r, errorIO, nil)
		case r.command == commandRead:
			c.reply(r, success, data)
		default:
			c.reply(r, success, nil)
		}
		if b != nil {
			b.giveBack(e.memory)
		}
		<-c.inFlight
	})
	return nil
}

func (c *connection) receive(data []byte) error {
	if c.in.Buffered() < len(data) {
		c.readBy(time.Now().Add(stallLimit))
		defer c.readBy(time.Time{})
	}
	_, err := io.ReadFull(c.in, data)
	return err
}

func perform(b Backend, r request, data []byte) error {
	offset, length, fua := int64(r.offset), int64(r.length), r.flags&flagFUA != 0
	switch {
	case r.command == commandFlush:
		return b.Flush()
	case length == 0:
		return nil
	case r.command == commandRead:
		return b.Read(data, offset)
	case r.command == commandWrite:
		return b.Write(data, offset, fua)
	case r.command == commandZeroes:
		return b.WriteZeroes(offset, length, fua)
	}
	if err := b.Discard(offset, length); err != nil || !fua {
		return err
	}
	return b.Flush()
}

func (c *connection) reply(r request, code errorCode, data []byte) {
	header := wire.AppendUint32(make([]byte, 0, replySize), magicReply)
	message := net.Buffers{wire.AppendUint64(wire.AppendUint32(header, uint32(code)), r.cookie)}
	if len(data) > 0 {
		message = append(message, data)
	}
	c.replying.Lock()
	defer c.replying.Unlock()
	if c.beginWrite() {
		defer c.spendGrace(time.Now())
	}
	if _, err := message.WriteTo(c.conn); err != nil {
		// Nothing may follow half a reply.
		c.stop()
		_ = c.conn.Close()
	}
}
