package ublk

import "testing"

// pollsOf counts the polls in so many requests.
func pollsOf(p *poller, requests int, alone, found func(request int) bool) (polls int) {
	for request := range requests {
		if p.see(alone(request)); p.due() {
			p.polled(found(request))
			polls++
		}
	}
	return polls
}

func always(int) bool { return true }
func never(int) bool  { return false }

func TestAQueuePollsOnlyWhileThatPays(t *testing.T) {
	for _, c := range []struct {
		client       string
		alone, found func(int) bool
		least, most  int // polls in 10,000 requests
	}{
		{"turns round at once", always, always, 9_990, 10_000},
		{"is late now and then", always, func(request int) bool { return request%20 != 0 }, 9_500, 10_000},
		{"is slow", always, never, 30, 50},
		{"is mostly slow", always, func(request int) bool { return request%7 == 0 }, 30, 100},
		{"overlaps some requests", func(request int) bool { return request%5 != 0 }, always, 0, 0},
	} {
		if polls := pollsOf(new(poller), 10_000, c.alone, c.found); polls < c.least || polls > c.most {
			t.Errorf("a client that %s: %d polls, want %d to %d", c.client, polls, c.least, c.most)
		}
	}
}

func TestPollingResumesWhenAClientSpeedsUp(t *testing.T) {
	var p poller
	pollsOf(&p, 10_000, always, never)
	if polls := pollsOf(&p, 1000, always, always); polls < 1000-mostSkipped {
		t.Errorf("%d polls in 1000 requests", polls)
	}
}

func TestAPollSeesBothKindsOfWork(t *testing.T) {
	for _, c := range []struct {
		flags, completions uint32
		want               bool
	}{{0, 0, false}, {^uint32(sqTaskrun), 0, false}, {sqTaskrun, 0, true}, {0, 1, true}} {
		r := ring{sqHead: new(uint32), sqFlags: &c.flags, cqHead: new(uint32), cqTail: &c.completions}
		if found, err := r.poll(); found != c.want || err != nil {
			t.Errorf("%+v: got %v, %v", c, found, err)
		}
	}
}
