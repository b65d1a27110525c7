package control

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

const slowMethod Method[None, None, string] = "slow"

// pipes is a socket in memory, so that the clock can be fake. While it is frozen, connections only queue up.
type pipes struct {
	net.Listener
	accepted chan net.Conn
	frozen   atomic.Bool
}

func newPipes() *pipes { return &pipes{accepted: make(chan net.Conn, 16)} }

func (p *pipes) dial() (net.Conn, error) {
	client, server := net.Pipe()
	if !p.frozen.Load() {
		p.accepted <- server
	}
	return client, nil
}

func (p *pipes) Accept() (net.Conn, error) {
	if conn, ok := <-p.accepted; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p *pipes) Close() error { close(p.accepted); return nil }

func TestACallWaitsForALiveDaemonAndNotForAFrozenOne(t *testing.T) {
	for name, freezesAfter := range map[string]time.Duration{"live": -1, "frozen": 0, "freezes in its start": time.Minute, "freezes at work": 90 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := newPipes()
				s := newServer(p)
				defer s.Close()
				slowMethod.Handle(s, func(ctx context.Context, _ None, _ func(None)) (string, error) {
					select {
					case <-time.After(time.Hour):
					case <-ctx.Done():
					}
					return "done", nil
				})
				defer time.AfterFunc(time.Hour, s.Serve).Stop()
				if p.frozen.Store(freezesAfter == 0); freezesAfter > 0 {
					time.AfterFunc(freezesAfter, func() { p.frozen.Store(true) })
				}
				start := time.Now()
				ctx, cancel := context.WithTimeout(t.Context(), 3*time.Hour)
				defer cancel()
				result, err := slowMethod.call(ctx, p.dial, true, None{}, nil)
				took := time.Since(start)
				if freezesAfter < 0 && (err != nil || result != "done") || freezesAfter >= 0 && (!errors.Is(err, ErrFrozen) || took > freezesAfter+15*time.Second) {
					t.Errorf("got %q, %v after %v", result, err, took)
				}
				time.Sleep(patience) // for the last ping
			})
		})
	}
}

func TestAnOlderDaemonsRefusalOfAPingIsASignOfLife(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := net.Pipe()
		go func() {
			_, _ = server.Read(make([]byte, 100))
			_, _ = io.WriteString(server, `{"error":"the running daemon is too old"}`)
		}()
		if !ping(t.Context(), func() (net.Conn, error) { return client, nil }) {
			t.Error("it was taken for frozen")
		}
	})
}

func TestACommandThatWasGivenUpIsNotCarriedOutLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPipes()
		s := newServer(p)
		defer s.Close()
		slowMethod.Handle(s, func(context.Context, None, func(None)) (string, error) {
			t.Error("it was carried out")
			return "", nil
		})
		conn, _ := p.dial()
		_, _ = io.WriteString(conn, `{"method":"slow","body":{}}`)
		_ = conn.Close()
		s.Serve()
		synctest.Wait()
	})
}
