package uevent

import (
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

const added = "add@/devices/x/block/sda/sda1\x00ACTION=add\x00DEVPATH=/devices/x/block/sda/sda1\x00SUBSYSTEM=block\x00" +
	"MAJOR=8\x00MINOR=1\x00DEVNAME=sda1\x00DEVTYPE=partition\x00DISKSEQ=9\x00PARTN=1\x00SEQNUM=2041\x00"

func genuine() received {
	return received{data: []byte(added), control: unix.UnixCredentials(&unix.Ucred{}), from: &unix.SockaddrNetlink{Groups: kernelGroup}}
}

func TestKernelsEventIsRead(t *testing.T) {
	want := Event{Action: "add", Name: "sda1"}
	if got, ok, err := genuine().event(); got != want || !ok || err != nil {
		t.Errorf("%+v, %v, %v", got, ok, err)
	}
}

func TestOtherSendersAndDamagedMessagesAreDropped(t *testing.T) {
	replace := func(old, with string) func(*received) {
		return func(r *received) { r.data = []byte(strings.Replace(added, old, with, 1)) }
	}
	for name, spoil := range map[string]func(*received){
		"a process":       func(r *received) { r.from = &unix.SockaddrNetlink{Pid: 7, Groups: kernelGroup} },
		"unicast":         func(r *received) { r.from = &unix.SockaddrNetlink{} },
		"another user":    func(r *received) { r.control = unix.UnixCredentials(&unix.Ucred{Uid: 1000}) },
		"no credentials":  func(r *received) { r.control = nil },
		"cut short":       func(r *received) { r.data = r.data[:len(r.data)-2] },
		"other subsystem": replace("SUBSYSTEM=block", "SUBSYSTEM=net"),
		"wrong header":    replace("add@", "remove@"),
		"outside /dev":    replace("DEVNAME=", "DEVNAME=../"),
	} {
		r := genuine()
		spoil(&r)
		if event, ok, err := r.event(); ok || err != nil {
			t.Errorf("%s: %+v, %v", name, event, err)
		}
	}
}

func TestLostEventsAskForARescan(t *testing.T) {
	truncated := genuine()
	truncated.flags = unix.MSG_TRUNC
	for _, r := range []received{{err: unix.ENOBUFS}, truncated} {
		if event, ok, err := r.event(); !event.Rescan || !ok || err != nil {
			t.Errorf("%+v, %v, %v", event, ok, err)
		}
	}
}

func TestCloseEndsNext(t *testing.T) {
	l, err := Listen()
	if err != nil {
		t.Skip(err)
	}
	go l.Close()
	for err == nil {
		_, err = l.Next()
	}
	if !errors.Is(err, fs.ErrClosed) {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(added))
	f.Fuzz(func(t *testing.T, message []byte) {
		if event, ok := parse(message); ok && (event.Rescan || event.Action == "" || !filepath.IsLocal(event.Name)) {
			t.Errorf("%+v", event)
		}
	})
}
