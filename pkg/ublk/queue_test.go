package ublk

import (
	"errors"
	"reflect"
	"testing"
	"testing/synctest"

	"golang.org/x/sys/unix"
)

const testDepth = 4

type stubHandler struct {
	redirect bool
	outcomes [2]int // of redirected requests: failed, done
	serve    func(*Request) error
}

func (h *stubHandler) Redirect(r *Request) (int, int64, bool) { return 7, r.Offset + 1<<20, h.redirect }
func (h *stubHandler) Serve(r *Request) error                 { return h.serve(r) }
func (h *stubHandler) Redirected(_ *Request, ok bool) bool {
	if ok {
		h.outcomes[1]++
	} else {
		h.outcomes[0]++
	}
	return true
}

// bench is a queue whose ring is plain memory, with the test as its kernel.
type bench struct {
	*queue
	t     testing.TB
	taken uint32
}

func newBench(t testing.TB, h Handler) *bench {
	q, err := newQueue(1, deviceInfo{depth: testDepth, maxRequest: 64 << 10}, encodedCodes, h)
	if err != nil {
		t.Fatal(err)
	}
	q.ring = &ring{entries: make([]byte, 8*64), entrySize: 64, sqMask: 7}
	q.descriptors, q.live = make([]descriptor, testDepth), testDepth
	t.Cleanup(func() {
		q.ring = nil
		q.close()
	})
	return &bench{queue: q, t: t}
}

func (b *bench) post(c completion) {
	if err := b.handle(c); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) request(tag uint16, d descriptor) {
	b.descriptors[tag] = d
	b.post(completion{userData: kindRequest | uint64(tag)})
}

// collect lets the workers run as far as they can, and delivers the doorbell.
func (b *bench) collect() {
	synctest.Wait()
	b.post(completion{userData: kindDoorbell, flags: completionMore})
}

func (b *bench) take() submission {
	if b.taken == b.ring.queued {
		b.t.Fatal("nothing was submitted")
	}
	b.taken++
	return *at[submission](b.ring.entries, (b.taken-1)&b.ring.sqMask*64)
}

func (b *bench) wantAnswer(tag uint16, result int32) {
	want := ioCommand{queue: 1, tag: tag, result: result, addr: address(b.slots[tag].buffer)}
	if got := b.take(); got.offset != uint64(cmdCommitAndFetch) || got.payload != want {
		b.t.Fatalf("got %+v, want a commit of %+v", got, want)
	}
}

func (b *bench) wantSilence() {
	if b.taken != b.ring.queued {
		b.t.Fatalf("unexpected submission: %+v", b.take())
	}
}

func TestRequestsAreDecodedAndAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got Request
		b := newBench(t, &stubHandler{serve: func(r *Request) error { got = *r; return nil }})
		for _, c := range []struct {
			descriptor
			want Request
			data int
		}{
			{descriptor{opFlags: flagMeta, start: 1 << 33, sectors: 8}, Request{Op: OpRead, Offset: 1 << 42, Length: 4096, Meta: true}, 4096},
			{descriptor{opFlags: 1 | flagFUA, start: 3, sectors: 1}, Request{Op: OpWrite, Offset: 1536, Length: 512, FUA: true}, 512},
			{descriptor{opFlags: 2, start: 1<<64 - 1}, Request{Op: OpFlush}, 0},
			{descriptor{opFlags: 3, sectors: 1 << 23}, Request{Op: OpDiscard, Length: 1 << 32}, 0},
			{descriptor{opFlags: 5, sectors: 1 << 12}, Request{Op: OpWriteZeroes, Length: 2 << 20}, 0},
		} {
			b.request(2, c.descriptor)
			b.collect()
			b.wantAnswer(2, int32(c.data))
			if len(got.Data) != c.data {
				t.Errorf("%v: %d bytes of data, want %d", got.Op, len(got.Data), c.data)
			}
			got.Data, c.want.Index = nil, testDepth+2
			if !reflect.DeepEqual(got, c.want) {
				t.Errorf("got %+v, want %+v", got, c.want)
			}
		}
		b.request(0, descriptor{opFlags: 10})
		b.wantAnswer(0, -int32(unix.EOPNOTSUPP))
	})
}

func TestRedirectAllocatesNothing(t *testing.T) {
	h := &stubHandler{redirect: true}
	b := newBench(t, h)
	allocations := testing.AllocsPerRun(100, func() {
		b.request(3, descriptor{opFlags: 1 | flagFUA, start: 8, sectors: 8})
		got := b.take()
		if got.opcode != ringOpWrite || got.fd != 7 || got.offset != 1<<20+4096 || got.length != 4096 || got.opFlags != unix.RWF_DSYNC {
			t.Fatalf("got %+v", got)
		}
		b.post(completion{userData: got.userData, result: 4096})
		b.wantAnswer(3, 4096)
	})
	if allocations != 0 || h.outcomes != [2]int{0, 101} {
		t.Errorf("%v allocations, outcomes %v", allocations, h.outcomes)
	}
}

func TestFailedOrShortRedirectGoesToServe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := &stubHandler{redirect: true, serve: func(*Request) error { return errors.New("bad block") }}
		b := newBench(t, h)
		for _, result := range []int32{-int32(unix.ENODATA), 0, 512} {
			b.request(0, descriptor{sectors: 8})
			b.post(completion{userData: b.take().userData, result: result})
			b.wantSilence()
			b.collect()
			b.wantAnswer(0, -int32(unix.EIO))
		}
		if h.outcomes != [2]int{3, 0} {
			t.Errorf("outcomes %v", h.outcomes)
		}
	})
}

func TestStuckRequestsDelayNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := make(chan struct{})
		defer close(disk)
		b := newBench(t, &stubHandler{serve: func(r *Request) error {
			if r.Op == OpRead {
				<-disk
			}
			return nil
		}})
		for tag := range uint16(testDepth - 1) {
			b.request(tag, descriptor{sectors: 8})
		}
		b.request(testDepth-1, descriptor{opFlags: 2})
		b.collect()
		b.wantAnswer(testDepth-1, 0)
		b.wantSilence()
	})
}

func TestLeavingFinishesOldRequestsAndBeginsNoNew(t *testing.T) {
	h := &stubHandler{redirect: true}
	b := newBench(t, h)
	b.request(0, descriptor{sectors: 8})
	transfer := b.take()
	b.leaving = true
	b.request(1, descriptor{sectors: 8})
	b.post(completion{userData: transfer.userData, result: 4096})
	b.wantSilence()
	if b.busy != 0 || len(b.withheld) != 1 || h.outcomes != [2]int{0, 1} {
		t.Errorf("busy %d, withheld %v, outcomes %v", b.busy, b.withheld, h.outcomes)
	}
}

func TestEndedAndRefusedTags(t *testing.T) {
	b := newBench(t, &stubHandler{})
	b.post(completion{userData: 1, result: -int32(unix.ENODEV)})
	b.wantSilence()
	if b.live != testDepth-1 {
		t.Errorf("%d tags are live", b.live)
	}
	if err := b.handle(completion{userData: 2, result: -int32(unix.EINVAL)}); !errors.Is(err, unix.EINVAL) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkRedirect(t *testing.B) {
	b := newBench(t, &stubHandler{redirect: true})
	t.ReportAllocs()
	for t.Loop() {
		b.request(0, descriptor{sectors: 8})
		b.post(completion{userData: kindTransfer, result: 4096})
	}
}

func TestARingSeesBothKindsOfWork(t *testing.T) {
	for _, c := range []struct {
		flags, completions uint32
		want               bool
	}{{0, 0, false}, {^uint32(sqTaskrun), 0, false}, {sqTaskrun, 0, true}, {0, 1, true}} {
		r := ring{sqHead: new(uint32), sqFlags: &c.flags, cqHead: new(uint32), cqTail: &c.completions}
		if r.hasWork() != c.want {
			t.Errorf("%+v: got %v", c, !c.want)
		}
	}
}
