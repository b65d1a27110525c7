package main

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/state"
	"github.com/ssdcached/ssdcached/internal/testutil/browser"
)

func TestStatusPageOfARunningDaemon(t *testing.T) {
	chromium, b := browser.Start(t), emptyBench(t)
	for _, disk := range []string{"secret-disk", "secret-gone"} {
		b.must(os.WriteFile(disk, make([]byte, 8<<20), 0o600))
	}
	b.expect(0, "", "init --backing secret-disk --cache secret-ssd --cache-size 16MiB")
	b.expect(0, "", "attach --backing secret-gone")
	b.must(os.Remove("secret-gone"))
	b.must(state.Open(b.state).LogWake(state.Wake{
		Time: time.Now().Add(-2 * time.Hour), Volume: "volume0", Reason: "read-miss", Asleep: 20 * time.Hour, Awake: time.Hour, Path: "/srv/secret.mkv",
	}))
	b.serve("--listen 127.0.0.1:0")
	b.write()
	b.await("the address", func() bool { return b.status().Metrics != "" })
	url := "http://" + b.status().Metrics + "/"

	for _, screen := range []browser.Screen{{Width: 1280}, {Width: 360, Dark: true}} {
		page := chromium.Load(url, screen)
		if len(page.Complaints) > 0 {
			t.Errorf("on %+v: %q", screen, page.Complaints)
		}
		for _, want := range []string{"Its disk is absent", "Not connected", "Can't be stopped", "1.0 MiB is on the SSD alone", "read-miss", "% asleep", "% unknown"} {
			if !strings.Contains(page.Text, want) {
				t.Errorf("the page lacks %q:\n%s", want, page.Text)
			}
		}
		for _, unwanted := range []string{"secret", b.state, "<script", "NaN", "ZgotmplZ"} {
			if strings.Contains(page.HTML, unwanted) {
				t.Errorf("the page has %q:\n%s", unwanted, page.Text)
			}
		}
	}

	for call, want := range map[string]string{"GET ": "default-src 'none'", "GET metrics": "ssdcached_dirty_bytes", "GET other": "404", "POST ": "405"} {
		method, path, _ := strings.Cut(call, " ")
		request, err := http.NewRequest(method, url+path, nil)
		b.must(err)
		answer, err := http.DefaultClient.Do(request)
		b.must(err)
		body, err := io.ReadAll(answer.Body)
		answer.Body.Close()
		if b.must(err); !strings.Contains(answer.Status+answer.Header.Get("Content-Security-Policy")+string(body), want) {
			t.Errorf("%s: no %q in the answer, which is %s", call, want, answer.Status)
		}
	}
}
