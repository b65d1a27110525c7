package main

import (
	"encoding/binary"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
)

// exportSize is what a new client is told.
func (b *bench) exportSize() int64 {
	conn, err := net.Dial("unix", "nbd")
	b.must(err)
	defer conn.Close()
	_, err = io.WriteString(conn, "\x00\x00\x00\x03IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00")
	b.must(err)
	reply := make([]byte, 18+10)
	_, err = io.ReadFull(conn, reply)
	b.must(err)
	return int64(binary.BigEndian.Uint64(reply[18:]))
}

func TestANewClientGetsTheSizeOfAFileThatGrew(t *testing.T) {
	b := newBench(t)
	b.serve("")
	data, _ := b.write()
	for _, size := range []int64{9<<20 + 512, 12<<20 + 100} {
		b.must(os.Truncate("disk", size))
		if got := b.exportSize(); got != size&^511 {
			t.Fatalf("a file of %d bytes is served with %d", size, got)
		}
	}
	b.stop(syscall.SIGKILL)
	b.expect(0, "wrote back", "drain")
	b.holds("disk", data, true)
}
