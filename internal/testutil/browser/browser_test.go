package browser

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestABadPageGetsComplaints(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!DOCTYPE html><svg width="400"><path d="M NaN"/></svg><img src="/picture">`)
	}))
	t.Cleanup(server.Close)
	got := strings.Join(Start(t).Load(server.URL+"/", Screen{Width: 360}).Complaints, "\n")
	for _, want := range []string{"attribute d", "asked for " + server.URL + "/picture", "wider than the screen"} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}
