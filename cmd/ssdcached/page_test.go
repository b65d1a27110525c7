package main

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// loadInChromium serves a page from loopback, with every other host unresolvable. It returns the
// document that Chromium built, and as complaints its console messages and any further requests.
func loadInChromium(t *testing.T, page string) (document string, complaints []string) {
	t.Helper()
	chromium, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not on PATH")
	}
	var mu sync.Mutex
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/" {
			_, _ = io.WriteString(w, page)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		complaints = append(complaints, "asked for "+r.URL.Path)
	}))
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + t.TempDir(), "--enable-logging=stderr", "--dump-dom", server.URL,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	var log strings.Builder
	browser := exec.CommandContext(ctx, chromium, args...)
	browser.Stderr = &log
	output, err := browser.Output()
	server.Close()
	if err != nil {
		t.Fatalf("%v\n%s", err, &log)
	}
	for line := range strings.Lines(log.String()) {
		if strings.Contains(line, ":CONSOLE") {
			complaints = append(complaints, line)
		}
	}
	return string(output), complaints
}

func TestPagesLoadInChromium(t *testing.T) {
	const markup = `<img src=x onerror=alert(1)>`
	path := writeWorkload(t, markup+".tsv", "</li><script>alert(2)</script>")
	for command, wantText := range map[string]string{"analyze": "Bytes by length of run", "advise": "knee: ", "simulate": "hd-idle"} {
		t.Run(command, func(t *testing.T) {
			file := filepath.Join(t.TempDir(), "page.html")
			if status, _, stderr := runOnTrace(t, command, path, "--html", file); status != 0 {
				t.Fatal(stderr)
			}
			page, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			document, complaints := loadInChromium(t, string(page))
			if len(complaints) > 0 {
				t.Errorf("%q", complaints)
			}
			for _, want := range []string{"<svg", wantText, "&lt;img src=x onerror=alert(1)&gt;.tsv"} {
				if !strings.Contains(document, want) {
					t.Errorf("the page lacks %q", want)
				}
			}
			for _, unwanted := range []string{"<img", "<script", "NaN", "ZgotmplZ", "://"} {
				if strings.Contains(document, unwanted) {
					t.Errorf("the page has %q", unwanted)
				}
			}
		})
	}
}

func TestChromiumReportsABadPage(t *testing.T) {
	_, complaints := loadInChromium(t, `<!DOCTYPE html><svg><path d="M NaN"/></svg><img src="/picture">`)
	if all := strings.Join(complaints, "\n"); !strings.Contains(all, "attribute d") || !strings.Contains(all, "asked for /picture") {
		t.Errorf("got %q", complaints)
	}
}
