package nbd

import (
	"context"
	"net"

	"golang.org/x/sync/semaphore"
)

// Flags are the transmission flags of every export, for a client that has no handshake to learn them from.
const Flags = exportFlags

// ServeConn serves one export to a client that needs no handshake, as the kernel does not. It returns when
// the client hangs up or ctx ends, once the backend has finished with the requests that had begun.
func ServeConn(ctx context.Context, conn net.Conn, e Export) error {
	c := newConnection(conn)
	defer context.AfterFunc(ctx, c.stop)()
	return c.serve(func() (*export, error) { return &export{e, semaphore.NewWeighted(exportMemory)}, nil })
}
