package trace

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

type testEvent struct {
	cpu    int
	at     time.Duration
	letter byte
	Request
}

// pairEvents is the life of pair: queued on CPU 0, completed on CPU 1, with the write requeued once.
func pairEvents() (events []testEvent) {
	for i, r := range pair {
		for step, letter := range []byte([]string{"QGID", "QGIDRD"}[i]) {
			events = append(events, testEvent{0, r.Time + time.Duration(step)*ms, letter, r})
		}
		events = append(events, testEvent{1, r.Time + 9*ms, 'C', r})
	}
	return events
}

func blkparseText(kinds string) string {
	text := "Input file sda.blktrace.0 added\n  8,0    0   0   0.000000000   0  m   N cfq7 alloced\n"
	for i, e := range pairEvents() {
		if strings.IndexByte(kinds, e.letter) >= 0 {
			text += fmt.Sprintf("  8,0 %4d %4d %14.9f  77  %c  %s %d + %d [my job]\n",
				e.cpu, i, e.at.Seconds(), e.letter, []string{"RA", "FWFS"}[e.Op], e.Offset/SectorSize, e.Length/SectorSize)
		}
	}
	return text + "  8,0  0  89  2.000000000  77  Q  WS 0 + 8388600 [mkfs]\n" +
		"  8,0  0  90  2.000000000  77  Q FWS [sync]\n  8,0  0  91  2.000000000  77  D   R 36 (12 01 ..) [smartd]\n" +
		"CPU0 (8,0):\n Reads Queued:  1,  4KiB\t Writes Queued:  1,  0KiB\nEvents (8,0): 12 entries\n"
}

func blktraceFile(cpus ...int) []byte { return blktraceBytes(binary.LittleEndian, cpus) }

func blktraceBytes(order binary.ByteOrder, cpus []int) (file []byte) {
	for _, e := range pairEvents() {
		if !slices.Contains(cpus, e.cpu) {
			continue
		}
		code := map[byte]uint32{'Q': 1, 'G': 4, 'R': 6, 'D': 7, 'C': 8, 'I': 12}[e.letter]
		event := struct {
			Magic, Sequence                  uint32
			Time, Sector                     uint64
			Bytes, Action, PID, Device, CPU  uint32
			Error, PayloadLength, ThePayload uint16
		}{
			Magic: 0x65617407, Time: uint64(time.Hour + e.at), Sector: uint64(e.Offset / SectorSize), Bytes: uint32(e.Length),
			Action: code | 1<<(16+e.Op), Device: 8 << 20, CPU: uint32(e.cpu), PayloadLength: 2,
		}
		file, _ = binary.Append(file, order, event)
		event.Action = 1<<26 | 1 // a timestamp notice, whose code is that of Q
		file, _ = binary.Append(file, order, event)
	}
	return file
}

func TestEachRequestCountsOnceWhateverWasCaptured(t *testing.T) {
	for kinds, want := range map[string][]Request{
		"QGIDRC": withService(pair, 6*ms, 4*ms),
		"DRC":    withService(pair, 6*ms, 4*ms),
		"QGI":    pair,
		"QC":     pair,
		"DR":     pair,
		"C":      pair,
		"GI":     pair,
	} {
		t.Run(kinds, func(t *testing.T) {
			got, _ := mustRead(t, blkparseText(kinds), Options{})
			expect(t, got, want)
		})
	}
}

func TestBlktraceInBothByteOrders(t *testing.T) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		got, _ := mustRead(t, string(blktraceBytes(order, []int{0, 1})), Options{})
		expect(t, got, withService(pair, 6*ms, 4*ms))
	}
}

func TestDamagedBlktrace(t *testing.T) {
	file := blktraceFile(0)
	got, info := mustRead(t, string(file[:len(file)-20]), Options{})
	expect(t, got, pair)
	if !strings.Contains(strings.Join(info.Notes, ""), "middle of an event") {
		t.Errorf("notes: %q", info.Notes)
	}
	file[102]++
	if _, err := readFrom(strings.NewReader(string(file)), Options{}); err == nil || !strings.Contains(err.Error(), "event 3 at byte 100") {
		t.Errorf("got %v", err)
	}
}

func TestPerCPUFilesAreReadTogether(t *testing.T) {
	folder := t.TempDir()
	for cpu := range 3 {
		if err := os.WriteFile(filepath.Join(folder, fmt.Sprint("sda.blktrace.", cpu)), blktraceFile(cpu), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, name := range []string{"sda.blktrace.0", "sda.blktrace.2", "sda", "."} {
		reader, err := Open(t.Context(), filepath.Join(folder, name), Options{})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, slices.Collect(reader.All()), withService(pair, 6*ms, 4*ms))
	}
	if _, err := Open(t.Context(), filepath.Join(folder, "sdb"), Options{}); err == nil || !strings.Contains(err.Error(), "no such file") {
		t.Errorf("got %v", err)
	}
}
