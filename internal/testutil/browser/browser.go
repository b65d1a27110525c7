// Package browser loads pages in headless Chromium. It speaks the DevTools protocol, as Chromium's flags alone
// give no window as narrow as a phone and do not show the requests that fail.
package browser

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

const patience = 5 * time.Minute

// Browser is one tab.
type Browser struct {
	t          *testing.T
	commands   *os.File
	answers    *bufio.Reader
	lastID     int
	session    string
	url        string
	complaints []string
}

// Screen is what a page is shown on.
type Screen struct {
	Width int
	Dark  bool
}

// Page is what the browser made of an address.
type Page struct {
	HTML, Text string
	// Complaints are the console's messages, requests for anything else, and content that is wider than the screen.
	Complaints []string
	Height     int
}

type object = map[string]any

// Start skips the test if there is no Chromium. No host but 127.0.0.1 can be resolved.
func Start(t *testing.T) *Browser {
	t.Helper()
	chromium, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not on PATH")
	}
	b := &Browser{t: t}
	profile, err := os.MkdirTemp("", "chromium") // not t.TempDir, which fails the test if a dying child still writes there
	b.must(err)
	process := exec.Command(chromium, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		process.Args = append(process.Args, "--no-sandbox") // it does not start as root otherwise
	}
	itsInput, commands, err := os.Pipe()
	b.must(err)
	defer itsInput.Close()
	answers, itsOutput, err := os.Pipe()
	b.must(err)
	defer itsOutput.Close()
	process.ExtraFiles, process.SysProcAttr = []*os.File{itsInput, itsOutput}, &syscall.SysProcAttr{Setpgid: true}
	process.Env = append(os.Environ(), "TMPDIR="+profile)
	b.must(process.Start())
	t.Cleanup(func() {
		_ = syscall.Kill(-process.Process.Pid, syscall.SIGKILL)
		_ = process.Wait()
		commands.Close()
		answers.Close()
		_ = os.RemoveAll(profile)
	})
	b.must(answers.SetReadDeadline(time.Now().Add(patience)))
	b.commands, b.answers = commands, bufio.NewReader(answers)

	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", object{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", object{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Log", "Network", "Runtime"} {
		b.call(domain+".enable", object{}, nil)
	}
	return b
}

// Load returns once the page is complete.
func (b *Browser) Load(url string, screen Screen) Page {
	b.t.Helper()
	scheme := map[bool]string{false: "light", true: "dark"}[screen.Dark]
	b.call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	b.call("Emulation.setDeviceMetricsOverride", object{"width": screen.Width, "height": 600, "deviceScaleFactor": 1, "mobile": false}, nil)
	b.url, b.complaints = url, nil
	b.call("Page.navigate", object{"url": url}, nil)
	const look = `document.readyState == "complete" && document.URL != "about:blank" ? (root =>
		({html: root.outerHTML, text: root.innerText, width: root.scrollWidth, height: root.scrollHeight}))(document.documentElement) : null`
	for ; ; time.Sleep(20 * time.Millisecond) {
		var answer struct {
			Result struct {
				Value *struct {
					Page
					Width int
				}
			}
		}
		// A page that is loading, or refreshing itself, gives an error or null.
		b.try("Runtime.evaluate", object{"expression": look, "returnByValue": true}, &answer)
		if seen := answer.Result.Value; seen != nil {
			if seen.Complaints = b.complaints; seen.Width > screen.Width {
				seen.Complaints = append(seen.Complaints, "the page is wider than the screen")
			}
			return seen.Page
		}
	}
}

// Picture returns a PNG of the top of the page that was loaded last.
func (b *Browser) Picture(width, height int) []byte {
	var picture struct{ Data []byte }
	b.call("Page.captureScreenshot", object{"captureBeyondViewport": true, "clip": object{"x": 0, "y": 0, "width": width, "height": height, "scale": 1}}, &picture)
	return picture.Data
}

func (b *Browser) call(method string, params object, result any) {
	if failure := b.try(method, params, result); failure != "" {
		b.t.Fatalf("%s: %s", method, failure)
	}
}

// try sends a command, and notes the events that come before its answer.
func (b *Browser) try(method string, params object, result any) (failure string) {
	b.lastID++
	command := object{"id": b.lastID, "method": method, "params": params}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	text, err := json.Marshal(command)
	b.must(err)
	_, err = b.commands.Write(append(text, 0))
	b.must(err)
	for {
		text, err := b.answers.ReadBytes(0)
		b.must(err)
		var message struct {
			ID                    int
			Method                string
			Params, Result, Error json.RawMessage
		}
		b.must(json.Unmarshal(text[:len(text)-1], &message))
		if message.ID != b.lastID {
			b.note(message.Method, message.Params)
			continue
		}
		if result != nil && message.Error == nil {
			b.must(json.Unmarshal(message.Result, result))
		}
		return string(message.Error)
	}
}

func (b *Browser) note(event string, params json.RawMessage) {
	switch event {
	case "Log.entryAdded", "Runtime.consoleAPICalled", "Runtime.exceptionThrown":
		b.complaints = append(b.complaints, "console: "+string(params))
	case "Network.requestWillBeSent":
		var sent struct{ Request struct{ URL string } }
		b.must(json.Unmarshal(params, &sent))
		if url := sent.Request.URL; url != b.url && !strings.HasPrefix(url, "data:") {
			b.complaints = append(b.complaints, "asked for "+url)
		}
	}
}

func (b *Browser) must(err error) {
	if b.t.Helper(); err != nil {
		b.t.Fatal("chromium: ", err)
	}
}
