package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"path/filepath"
	"slices"
	"sync"
	"time"
)

const (
	// turn is short beside the swings of the host's speed, and long beside the cost of a change of guests.
	turn = 500 * time.Millisecond

	// A round is the paper's ten minutes. The cache fills at its start, which weighs more in a shorter run,
	// so two of those are given too.
	fillSeconds, shortSeconds, roundSeconds = 40, 200, 600
)

// runTurns compares webserver on a stack and on dm-cache, which differ by less than the host drifts between
// two runs. Each has its own guest, and only one guest runs at a time: the other's clock stands still.
func runTurns(stack, bin, dir string) (figures, error) {
	stacks := [...]string{stack, "dm-cache"}
	spans := fmt.Sprintf("8s %ds %ds %ds", fillSeconds, shortSeconds, roundSeconds)
	settings := []string{filesSSD, "PAUSED=1", fmt.Sprint("TIMEOUT=", (len(stacks)+1)*roundSeconds)}
	var found [len(stacks)]figures
	var failures [len(stacks)]error
	var guests sync.WaitGroup
	var monitors []*monitor
	for i, stack := range stacks {
		dir := filepath.Join(dir, stack)
		if err := makeDisk(stack, bin, dir); err != nil {
			return nil, err
		}
		guests.Go(func() {
			found[i], failures[i] = inGuest(dir, settings, "test/bench/files.sh", stack, bin, spans, "webserver")
		})
		m, err := dialMonitor(filepath.Join(dir, "monitor.sock"))
		if err != nil {
			return nil, err
		}
		defer m.Close()
		monitors = append(monitors, m)
	}
	for len(monitors) > 0 {
		monitors = slices.DeleteFunc(monitors, func(m *monitor) bool { return m.runFor(turn) != nil }) // its guest has ended
	}
	guests.Wait()
	if err := errors.Join(failures[:]...); err != nil {
		return nil, err
	}
	log.Printf("in turns, %v: %v", stacks, found)
	shares, rival := operations(found[0]), operations(found[1])
	for part := range shares {
		shares[part] *= 1000 / rival[part]
	}
	return shares, nil
}

// operations turns a round's rates into counts, for each of its parts.
func operations(rates figures) figures {
	until := func(seconds float64) float64 { return seconds * rates[fmt.Sprintf("webserver-%.0fs", seconds)] }
	whole := roundSeconds * rates["webserver"]
	return figures{"whole": whole, "filling": until(fillSeconds), "short": until(shortSeconds), "filled": whole - until(fillSeconds)}
}

// monitor speaks QMP to a guest.
type monitor struct {
	net.Conn
	replies *json.Decoder
}

func dialMonitor(socket string) (*monitor, error) {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(100 * time.Millisecond) {
		conn, err := net.Dial("unix", socket)
		if err == nil {
			m := &monitor{conn, json.NewDecoder(conn)}
			return m, m.execute("qmp_capabilities")
		}
		if time.Now().After(deadline) {
			return nil, err
		}
	}
}

func (m *monitor) execute(command string) error {
	if _, err := fmt.Fprintf(m, `{"execute": %q}`, command); err != nil {
		return err
	}
	for { // past the greeting and the events
		var reply struct{ Return, Error json.RawMessage }
		switch err := m.replies.Decode(&reply); {
		case reply.Error != nil:
			return fmt.Errorf("QEMU refused %s: %s", command, reply.Error)
		case err != nil || reply.Return != nil:
			return err
		}
	}
}

func (m *monitor) runFor(span time.Duration) error {
	if err := m.execute("cont"); err != nil {
		return err
	}
	time.Sleep(span)
	return m.execute("stop")
}
