package hdparm

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"unsafe"

	"golang.org/x/sys/unix"
)

func unhex(text string) []byte {
	data, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return data
}

func checked(sense string) reply { return reply{status: statusCheckCondition, sense: unhex(sense)} }

func fixed(key byte, code senseCode) reply {
	return checked(fmt.Sprintf("70 00 %02x 00000000 0a 00000000 %04x 00000000", key, uint16(code)))
}

// scripted is a drive that gives the replies in turn, and the last one for ever.
func scripted(replies ...reply) (*Drive, *[]string) {
	var sent []string
	return &Drive{send: func(c command) (reply, error) {
		sent = append(sent, fmt.Sprintf("% x", c.cdb))
		return replies[min(len(sent), len(replies))-1], nil
	}}, &sent
}

func TestHeaderHasTheKernelsLayout(t *testing.T) {
	var h sgHeader
	if unsafe.Sizeof(h.data) != 8 {
		t.Skip("the offsets are those of 64-bit machines")
	}
	got := []uintptr{unsafe.Offsetof(h.dataLength), unsafe.Offsetof(h.data), unsafe.Offsetof(h.sense), unsafe.Offsetof(h.timeoutMillis),
		unsafe.Offsetof(h.status), unsafe.Offsetof(h.senseLength), unsafe.Offsetof(h.hostStatus), unsafe.Offsetof(h.residual), unsafe.Sizeof(h)}
	if want := []uintptr{12, 16, 32, 40, 64, 67, 68, 72, 88}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestCommandBytes(t *testing.T) {
	d, sent := scripted(reply{})
	for _, via := range []Protocol{ATA16, ATA12, SCSI} {
		_ = d.Standby(via)
		_, _ = d.PowerState(via)
		_, _ = d.SelfTesting(via)
	}
	_, _ = d.Stop(), d.Start()
	want := []string{
		"85 06 00 00 00 00 00 00 00 00 00 00 00 40 e0 00", "85 06 20 00 00 00 00 00 00 00 00 00 00 40 e5 00", "85 08 0e 00 d0 00 01 00 00 00 4f 00 c2 40 b0 00",
		"a1 06 00 00 00 00 00 00 40 e0 00 00", "a1 06 20 00 00 00 00 00 40 e5 00 00", "a1 08 0e d0 01 00 4f c2 40 b0 00 00",
		"1b 00 00 00 30 00", "03 00 00 00 12 00", "4d 00 50 00 00 00 00 01 94 00",
		"1b 00 00 00 00 00", "1b 00 00 00 01 00", "00 00 00 00 00 00",
	}
	if !slices.Equal(*sent, want) {
		t.Errorf("sent\n%s", strings.Join(*sent, "\n"))
	}
}

var powerModeLayouts = map[string]string{
	"descriptor":            "72 01 00 1d 00 00 00 0e 09 0c 00 00 00 %02x 00 00 00 00 00 00 40 50",
	"second descriptor":     "72 01 00 1d 00 00 00 12 03 02 00 00 09 0c 00 00 00 %02x 00 00 00 00 00 00 40 50",
	"descriptor, wrong key": "72 0b 00 00 00 00 00 0e 09 0c 00 00 00 %02x 00 00 00 00 00 00 40 50",
	"fixed":                 "f0 00 01 00 50 00 %02x 0a 00 00 00 00 00 1d",
	"fixed, misplaced":      "70 00 01 00 00 00 00 0a 00 50 40 %02x 00 1d",
}

func TestEveryPowerModeMapsRightlyAndUnknownOnesAreNeverAsleep(t *testing.T) {
	known := map[int]PowerState{0x00: Standby, 0x01: Standby, 0x40: Standby,
		0x41: Spinning, 0x80: Spinning, 0x81: Spinning, 0x82: Spinning, 0x83: Spinning, 0xff: Spinning}
	for name, layout := range powerModeLayouts {
		for count := range 256 {
			d, _ := scripted(checked(fmt.Sprintf(layout, count)))
			if got, err := d.PowerState(ATA16); got != known[count] || err != nil {
				t.Errorf("%s, count %02x: %v, %v", name, count, got, err)
			}
		}
	}
}

func TestAnswerWithoutRegistersIsNeverStandby(t *testing.T) {
	for name, r := range map[string]reply{
		"no sense":       {},
		"zero sense":     {sense: make([]byte, 32)},
		"zero registers": checked("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00 00 00 00 00 00 00"),
		"zero fixed":     fixed(keyRecovered, codeATARegisters),
		"cut short":      checked("72 01 00 1d 00 00 00 0e 09 0c 00 00 00 00 00 00"),
		"busy":           checked("f0 00 01 00 d0 00 00 0a 00 00 00 00 00 1d"),
		"aborted":        checked("f0 00 0b 04 51 00 00 0a 00 00 00 00 00 00"),
	} {
		d, _ := scripted(r)
		if got, _ := d.PowerState(ATA16); got != Unknown {
			t.Errorf("%s: %v", name, got)
		}
	}
}

func TestStandbyTellsSuccessFromRejectionFromFailure(t *testing.T) {
	for name, c := range map[string]struct {
		reply
		fails, unsupported bool
	}{
		"good":               {reply{}, false, false},
		"WD bridge":          {checked("f0 00 01 00 50 40 00 0a 80 00 00 00 00 1d"), false, false},
		"SAS drive":          {checked("72 05 20 00 00 00 00 1c 02 06 00 00 cf 00"), true, true},
		"kernel's USB quirk": {fixed(keyIllegalRequest, 0x2400), true, true},
		"aborted, misplaced": {checked("70 00 0b 00 00 00 00 0a 04 51 40 00 00 00"), true, true},
		"device fault":       {checked("f0 00 01 00 70 40 00 0a 00 00 00 00 00 1d"), true, false},
		"not ready":          {checked("72 02 04 02 00 00 00 14 03 02 00 00 80 0e"), true, false},
		"no sense":           {reply{status: statusCheckCondition}, true, false},
		"busy":               {reply{status: 0x08}, true, false},
		"endless attentions": {fixed(keyUnitAttention, 0x2900), true, false},
	} {
		d, _ := scripted(c.reply)
		if err := d.Standby(ATA16); (err != nil) != c.fails || errors.Is(err, errors.ErrUnsupported) != c.unsupported {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestSCSIPowerState(t *testing.T) {
	says := func(code senseCode) reply { return reply{data: fixed(keyNoSense, code).sense} }
	for i, c := range []struct {
		sense, ready reply
		want         PowerState
	}{
		{says(0x5e04), reply{}, Standby},
		{says(0x5e0a), reply{}, Standby},
		{says(0x5e07), reply{}, Spinning},
		{says(0x5e00), reply{}, Unknown},
		{says(0), reply{}, Spinning},
		{says(0), fixed(keyNotReady, codeNeedsStart), Stopped},
		{says(0), fixed(keyNotReady, codeAwaitsPower), Stopped},
		{says(0), fixed(keyNotReady, 0x3a00), Unknown},
		{reply{data: make([]byte, 18)}, reply{}, Unknown},
	} {
		d, _ := scripted(c.sense, c.ready)
		if got, err := d.PowerState(SCSI); got != c.want || err != nil {
			t.Errorf("case %d: %v, %v", i, got, err)
		}
	}
}

func TestStartWaitsUntilTheDriveIsReadyButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		becoming := fixed(keyNotReady, codeBecomingReady)
		d, sent := scripted(fixed(keyUnitAttention, 0x2900), reply{}, becoming, fixed(keyNotReady, codeAwaitsPower), reply{})
		if err := d.Start(); err != nil || len(*sent) != 6 || (*sent)[4] != (*sent)[0] {
			t.Errorf("%v after %q", err, *sent)
		}
		if d, _ = scripted(becoming); d.Start() == nil {
			t.Error("a drive that never got ready counts as started")
		}
	})
}

func TestSelfTestStatus(t *testing.T) {
	smart := func(status byte) reply {
		data := make([]byte, ataSectorSize)
		data[363] = status
		return reply{data: data}
	}
	for i, c := range []struct {
		via Protocol
		reply
		want bool
	}{
		{ATA16, smart(0xf9), true}, {ATA16, smart(0xf0), true}, {ATA16, smart(0x00), false}, {ATA16, smart(0x19), false}, {ATA16, smart(0xff), false},
		{SCSI, reply{data: unhex("10 00 01 90 00 01 03 10 4f")}, true},
		{SCSI, reply{data: unhex("10 00 01 90 00 01 03 10 40")}, false},
		{SCSI, fixed(keyNotReady, codeSelfTesting), true},
	} {
		d, _ := scripted(c.reply)
		if got, err := d.SelfTesting(c.via); got != c.want || err != nil {
			t.Errorf("case %d: %v, %v", i, got, err)
		}
	}
}

func TestUndeliveredCommandsAreErrors(t *testing.T) {
	if err := (&sgHeader{hostStatus: hostTimeout}).deliveryError(0); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("timeout: %v", err)
	}
	if err := (&sgHeader{hostStatus: 1}).deliveryError(0); err == nil {
		t.Error("a lost connection passed")
	}
	if err := new(sgHeader).deliveryError(unix.EPERM); !errors.Is(err, os.ErrPermission) {
		t.Errorf("no capability: %v", err)
	}
}

func TestDrivesAreOpenedReadOnlySoThatUdevDoesNotProbeThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "disk")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	d, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	if flags, err := unix.FcntlInt(d.file.Fd(), unix.F_GETFL, 0); err != nil || flags&unix.O_ACCMODE != unix.O_RDONLY {
		t.Errorf("flags %#o, %v", flags, err)
	}
	if err := d.Standby(ATA16); !errors.Is(err, errors.ErrUnsupported) {
		t.Errorf("standby of a file: %v", err)
	}
}

func FuzzReplies(f *testing.F) {
	for _, layout := range powerModeLayouts {
		f.Add(byte(statusCheckCondition), unhex(fmt.Sprintf(layout, 0)), unhex("70 00 00 00000000 0a 00000000 5e04"))
	}
	f.Fuzz(func(t *testing.T, status byte, sense, data []byte) {
		d, _ := scripted(reply{status, sense, data})
		for _, via := range []Protocol{ATA16, SCSI} {
			_, _ = d.SelfTesting(via)
			state, err := d.PowerState(via)
			if err != nil && (state != Unknown || err.Error() == "") {
				t.Errorf("%v with %v", state, err)
			}
			if via == ATA16 && state == Standby && !slices.ContainsFunc(sense, func(b byte) bool { return b&0xe1 == ataReady }) {
				t.Error("standby without a good status register")
			}
		}
	})
}

func TestOnlyAnUnknownFlushIsUnsupported(t *testing.T) {
	d, sent := scripted(fixed(keyUnitAttention, 0x2900), reply{})
	if err := d.Flush(); err != nil || len(*sent) != 2 || (*sent)[1] != "35 00 00 00 00 00 00 00 00 00" {
		t.Errorf("sent %q: %v", *sent, err)
	}
	for name, c := range map[string]struct {
		reply
		unsupported bool
	}{
		"unknown opcode":   {fixed(keyIllegalRequest, codeInvalidOpcode), true},
		"unknown field":    {fixed(keyIllegalRequest, codeInvalidField), true},
		"unit is gone":     {fixed(keyIllegalRequest, 0x2500), false},
		"write error":      {fixed(0x3, 0x0c00), false},
		"stopped":          {fixed(keyNotReady, codeNeedsStart), false},
		"aborted by drive": {checked("70 00 0b 04514000 0a 00000000 0000 00000000"), false},
	} {
		d, _ := scripted(c.reply)
		if err := d.Flush(); err == nil || errors.Is(err, errors.ErrUnsupported) != c.unsupported {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestUnknownProtocolSendsNothing(t *testing.T) {
	d := &Drive{send: func(command) (reply, error) { t.Error("a command was sent"); return reply{}, nil }}
	if d.Standby(SCSI+1) == nil {
		t.Error("no error")
	}
}
