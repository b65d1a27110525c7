package page

import (
	"regexp"
	"strings"

	"github.com/ssdcached/ssdcached/internal/daemon/metrics"
)

var words = regexp.MustCompile(`\S+|\n`)

// redactor keeps file names out of the daemon's messages, which wrap errors from anywhere.
// It maps the paths that the admin gave the daemon to what stands for them.
type redactor map[string]string

func newRedactor(snapshot metrics.Snapshot, stateDir string) redactor {
	r := redactor{stateDir: "[state directory]", snapshot.Cache.Path: "[cache file]"}
	for _, v := range snapshot.Volumes {
		r[v.Disk] = "[disk file]"
	}
	delete(r, "")
	return r
}

// redact ends a message at the first path, quotation or further line that it can't vouch for.
// Leaving out one word would not do, as a name may hold spaces.
func (r redactor) redact(message string) string {
	var kept []string
	for _, word := range words.FindAllString(message, -1) {
		switch bare := strings.Trim(word, "'(),.:;"); {
		case isDevice(bare), bare == "I/O", bare == "input/output":
		case r[bare] != "":
			word = strings.Replace(word, bare, r[bare], 1)
		case strings.ContainsAny(word, "/\"\n"):
			return strings.Join(append(kept, "… 'ssdcached status' has the rest"), " ")
		}
		kept = append(kept, word)
	}
	return strings.Join(kept, " ")
}

func isDevice(path string) bool {
	return strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
}

// deviceOr hides the path of a disk or cache that is a file.
func deviceOr(path, otherwise string) string {
	if isDevice(path) {
		return path
	}
	return otherwise
}
