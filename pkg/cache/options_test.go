package cache_test

import (
	"testing"

	"github.com/ssdcached/ssdcached/pkg/cache"
)

func TestBadOptionsGiveAnError(t *testing.T) {
	inBubble(t, roomy, func(t *testing.T, r *rig) {
		failure := func(_ any, err error) error { return err }
		for what, err := range map[string]error{
			"a short handover log":       failure(cache.Inspect(r.ssd, cache.Options{Handover: make([]byte, 16)})),
			"an empty handover log":      failure(cache.Open(r.ssd, cache.Options{Handover: []byte{}})),
			"a handover log out of line": failure(cache.Open(r.ssd, cache.Options{Handover: make([]byte, cache.HandoverSize+1)[1:]})),
			"no cache device":            failure(cache.Open(nil, cache.Options{})),
			"nothing to format":          cache.Format(nil, cache.Layout{}, cache.Options{}),
			"a negative size":            cache.Format(r.ssd.Clone(), cache.Layout{Size: -1}, cache.Options{}),
			"no disk":                    failure(r.c.Attach(cache.Label{Name: "other"}, nil, nil)),
			"an unknown mode":            r.v.Configure(cache.Settings{Mode: 9}),
			"an unknown placement":       r.v.Configure(cache.Settings{Placement: "best"}),
		} {
			if err == nil {
				t.Errorf("%s was taken", what)
			}
		}
	})
}
