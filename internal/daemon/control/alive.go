package control

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"os"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/await"
)

const (
	// pingMethod is answered from Listen on. An older daemon refuses it, which is as good a sign of life.
	pingMethod   = "ping"
	pingInterval = 2 * time.Second
	// pingSteps divides the patience, so that a client that was itself suspended loses only one step of it.
	pingSteps = 10
)

// ErrFrozen means that the daemon has its socket, but shows no sign of life.
var ErrFrozen = errors.New("the daemon does not answer")

// awaitSilence pings until ctx ends, or returns true once a ping goes unanswered and nothing else was heard meanwhile.
func awaitSilence(ctx context.Context, dial func() (net.Conn, error), heard func() bool) bool {
	for await.Pause(ctx, pingInterval) == nil {
		if !heard() && !ping(ctx, dial) && !heard() {
			return ctx.Err() == nil
		}
	}
	return false
}

func ping(ctx context.Context, dial func() (net.Conn, error)) bool {
	for step := 0; step < pingSteps && ctx.Err() == nil; step++ {
		conn, err := dial()
		if err != nil { // its queue is full, or it is on its way out
			_ = await.Pause(ctx, patience/pingSteps)
			continue
		}
		defer conn.Close()
		_ = conn.SetWriteDeadline(time.Now().Add(patience / pingSteps))
		_ = json.NewEncoder(conn).Encode(request{Method: pingMethod}) // the read tells
		for ; step < pingSteps && ctx.Err() == nil; step++ {
			_ = conn.SetReadDeadline(time.Now().Add(patience / pingSteps))
			if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
				return true
			}
		}
	}
	return false
}
