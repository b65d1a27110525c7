// Package page serves the status page. Anyone who reaches its address may load it, as often as they like,
// so it names no file, and the daemon's work does not follow the number of requests.
package page

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
	"github.com/ssdcached/ssdcached/internal/daemon/state"
)

const (
	// refreshInterval is how often a browser loads the page again.
	refreshInterval = 15 * time.Second
	// reuseFor is how long one rendering answers all requests.
	reuseFor = 2 * time.Second
	// patience is how long a request waits for a rendering.
	patience = 10 * time.Second
)

var (
	//go:embed page.html
	markup string
	//go:embed page.css
	style string

	layout = template.Must(template.New("page").Funcs(template.FuncMap{"style": func() template.CSS { return template.CSS(style) }}).Parse(markup))

	styleSum = sha256.Sum256([]byte(style))
	// policy allows the one style sheet, and the empty icon that keeps a browser from asking for another.
	policy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(styleSum[:]) +
		"'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

// Source is what the page asks of the daemon. Its functions are called one at a time, and must touch no disk.
type Source struct {
	Snapshot func() metrics.Snapshot
	// Wakes reads the wake log, oldest first.
	Wakes    func() ([]state.Wake, error)
	StateDir string
}

// New returns the page's handler. It does no work until a request comes.
func New(source Source) http.Handler { return &handler{source: source} }

type handler struct {
	source Source
	log    wakeLog // belongs to the rendering that is under way

	mu     sync.Mutex
	latest *rendering
}

// rendering is the page at one instant. Its other fields are set once done is closed.
type rendering struct {
	done  chan struct{}
	ended time.Time
	html  []byte
	err   error
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Cache-Control", "no-store")
	header.Set("Refresh", strconv.Itoa(int(refreshInterval.Seconds()))) // as a header, it also renews an error
	page := h.current()
	select {
	case <-r.Context().Done():
	case <-time.After(patience):
		http.Error(w, "ssdcached is slow to answer. This page tries again by itself.", http.StatusServiceUnavailable)
	case <-page.done:
		if page.err != nil {
			http.Error(w, "The page could not be made. Run 'ssdcached status'.", http.StatusInternalServerError)
			return
		}
		header.Set("Content-Type", "text/html; charset=utf-8")
		_, _ = w.Write(page.html) // the client has gone
	}
}

// current returns a rendering that is fresh or under way. One that is stuck gets no successor.
func (h *handler) current() *rendering {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.latest == nil || h.latest.stale() {
		h.latest = &rendering{done: make(chan struct{})}
		go h.render(h.latest)
	}
	return h.latest
}

func (r *rendering) stale() bool {
	select {
	case <-r.done:
		return time.Since(r.ended) >= reuseFor
	default:
		return false
	}
}

func (h *handler) render(into *rendering) {
	defer close(into.done)
	snapshot, now := h.source.Snapshot(), time.Now()
	h.log.update(h.source.Wakes, snapshot.Volumes, now)
	var html bytes.Buffer
	into.err = layout.Execute(&html, newView(snapshot, h.log, h.source.StateDir, now))
	into.html, into.ended = html.Bytes(), time.Now()
}
