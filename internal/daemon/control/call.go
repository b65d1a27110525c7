package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxRequestBytes = 64 << 20
	// patience is how long either side waits for the other to do its part.
	patience = 10 * time.Second
)

// ErrHungUp means that the daemon went away before it had answered.
var ErrHungUp = errors.New("the daemon ended before it answered")

// Method names a call, and fixes the types of its request, its events and its result.
type Method[Request, Event, Result any] string

// None is the request, event or result of a method that has none.
type None struct{}

type request struct {
	Method string          `json:"method"`
	Body   json.RawMessage `json:"body"`
}

type reply[Event, Result any] struct {
	Event  *Event  `json:"event,omitempty"`
	Result *Result `json:"result,omitempty"`
	Error  string  `json:"error,omitempty"`
}

// Call runs the method in the daemon of a state directory. onEvent may be nil. When ctx ends, the
// daemon is asked to finish early, and its answer is still awaited for a while. It waits for as long
// as the daemon shows signs of life, and otherwise fails with ErrFrozen.
func (m Method[Request, Event, Result]) Call(ctx context.Context, stateDir string, body Request, onEvent func(Event)) (Result, error) {
	return m.call(ctx, dialer(stateDir), true, body, onEvent)
}

// CallPatiently is Call for the daemon's own processes, which wait for it also while it is frozen.
func (m Method[Request, Event, Result]) CallPatiently(ctx context.Context, stateDir string, body Request, onEvent func(Event)) (Result, error) {
	return m.call(ctx, dialer(stateDir), false, body, onEvent)
}

func (m Method[Request, Event, Result]) call(ctx context.Context, dial func() (net.Conn, error), watch bool, body Request, onEvent func(Event)) (result Result, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return result, err
	}
	conn, err := dial()
	if err != nil {
		return result, err
	}
	defer conn.Close()
	var heard, frozen atomic.Bool
	if watch {
		watching, stop := context.WithCancel(context.Background())
		defer stop()
		go func() {
			if awaitSilence(watching, dial, func() bool { return heard.Swap(false) }) {
				frozen.Store(true)
				_ = conn.Close()
			}
		}()
	}
	defer func() {
		if err != nil && frozen.Load() {
			err = fmt.Errorf("%w, so the volumes' users may be waiting too. No write is lost, and what it had begun may still be finished. "+
				"See its log; if it stays so, kill it and start it again, which keeps the volumes mounted", ErrFrozen)
		}
	}()
	if err := json.NewEncoder(conn).Encode(request{string(m), encoded}); err != nil {
		return result, fmt.Errorf("%w: %w", ErrHungUp, err)
	}
	defer context.AfterFunc(ctx, func() {
		if unix, ok := conn.(*net.UnixConn); ok {
			_ = unix.CloseWrite()
		}
		_ = conn.SetReadDeadline(time.Now().Add(patience))
	})()
	for decoder := json.NewDecoder(conn); ; {
		var next reply[Event, Result]
		err := decoder.Decode(&next)
		switch heard.Store(true); {
		case err != nil && ctx.Err() != nil:
			return result, fmt.Errorf("gave up waiting for the daemon: %w", context.Cause(ctx))
		case err != nil:
			return result, fmt.Errorf("%w. Run 'ssdcached status', and see its log", ErrHungUp)
		case next.Error != "":
			return result, errors.New(next.Error)
		case next.Result != nil:
			return *next.Result, nil
		case next.Event != nil && onEvent != nil:
			onEvent(*next.Event)
		}
	}
}

// Handle makes a server answer the method. A later call replaces the handler. The handler's context ends when the
// client goes away or asks it to finish. send is safe for concurrent use.
func (m Method[Request, Event, Result]) Handle(s *Server, handler func(ctx context.Context, body Request, send func(Event)) (Result, error)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handlers[string(m)] = func(ctx context.Context, encoded []byte, write func(any)) {
		var body Request
		var result Result
		err := json.Unmarshal(encoded, &body)
		if err == nil {
			result, err = handler(ctx, body, func(event Event) { write(reply[Event, Result]{Event: &event}) })
		}
		if err != nil {
			write(reply[Event, Result]{Error: err.Error()})
		} else {
			write(reply[Event, Result]{Result: &result})
		}
	}
}

// Server answers calls.
type Server struct {
	listener net.Listener
	ready    func() // closes serving
	serving  chan struct{}
	closed   chan struct{}
	close    func() // closes closed
	calls    sync.WaitGroup

	mu       sync.Mutex
	handlers map[string]func(ctx context.Context, body []byte, write func(any))
}

// newServer answers pings at once, so that a long start is not taken for a freeze.
func newServer(listener net.Listener) *Server {
	s := &Server{listener: listener, serving: make(chan struct{}), closed: make(chan struct{}), handlers: map[string]func(context.Context, []byte, func(any)){}}
	s.ready, s.close = sync.OnceFunc(func() { close(s.serving) }), sync.OnceFunc(func() { close(s.closed) })
	s.calls.Go(func() {
		for {
			switch conn, err := s.listener.Accept(); {
			case err == nil:
				s.calls.Go(func() { s.answer(conn) })
			case errors.Is(err, net.ErrClosed):
				return
			default: // out of descriptors, which may pass
				time.Sleep(100 * time.Millisecond)
			}
		}
	})
	return s
}

// Serve answers calls in the background until Close. It may be called again.
func (s *Server) Serve() { s.ready() }

// awaitServe reports false if the server is closed without having served.
func (s *Server) awaitServe() bool {
	select {
	case <-s.serving:
		return true
	default:
	}
	select {
	case <-s.serving:
		return true
	case <-s.closed:
		return false
	}
}

// Close removes the socket, and gives the calls in progress a moment to send their answers.
func (s *Server) Close() {
	_ = s.listener.Close()
	s.close()
	done := make(chan struct{})
	go func() { s.calls.Wait(); close(done) }()
	select {
	case <-done:
	case <-time.After(time.Second):
	}
}

func (s *Server) answer(conn net.Conn) {
	defer conn.Close()
	var call request
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	if json.NewDecoder(io.LimitReader(conn, maxRequestBytes)).Decode(&call) != nil {
		return
	}
	if call.Method != pingMethod && !s.awaitServe() {
		return
	}
	// The blank line answers a ping. It also finds a client that has given up, whose command must not be carried out after all.
	if _, err := io.WriteString(conn, "\n"); err != nil || call.Method == pingMethod {
		return
	}
	_ = conn.SetReadDeadline(time.Time{})
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn)
		cancel()
	}()

	var mu sync.Mutex
	encoder := json.NewEncoder(conn)
	write := func(message any) {
		mu.Lock()
		defer mu.Unlock()
		// A client that is suspended must not hold up the work that reports to it.
		_ = conn.SetWriteDeadline(time.Now().Add(patience))
		if encoder.Encode(message) != nil {
			cancel()
		}
	}
	s.mu.Lock()
	handler, ok := s.handlers[call.Method]
	s.mu.Unlock()
	if ok {
		handler(ctx, call.Body, write)
	} else {
		write(reply[None, None]{Error: fmt.Sprintf("the running daemon is too old for %q: restart it, which keeps the volumes mounted", call.Method)})
	}
}
