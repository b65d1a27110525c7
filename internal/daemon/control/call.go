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
// daemon is asked to finish early, and its answer is still awaited for a while.
func (m Method[Request, Event, Result]) Call(ctx context.Context, stateDir string, body Request, onEvent func(Event)) (result Result, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return result, err
	}
	conn, err := dial(stateDir)
	if err != nil {
		return result, err
	}
	defer conn.Close()
	if err := json.NewEncoder(conn).Encode(request{string(m), encoded}); err != nil {
		return result, fmt.Errorf("%w: %w", ErrHungUp, err)
	}
	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		_ = conn.SetReadDeadline(time.Now().Add(patience))
	})()
	for decoder := json.NewDecoder(conn); ; {
		var next reply[Event, Result]
		switch err := decoder.Decode(&next); {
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
	serving  atomic.Bool
	calls    sync.WaitGroup

	mu       sync.Mutex
	handlers map[string]func(ctx context.Context, body []byte, write func(any))
}

// Serve answers calls in the background until Close. It may be called again.
func (s *Server) Serve() {
	if s.serving.Swap(true) {
		return
	}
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
}

// Close removes the socket, and gives the calls in progress a moment to send their answers.
func (s *Server) Close() {
	_ = s.listener.Close()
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
