// Package generated lets a test keep a committed file in step with the code. With -update, the test
// rewrites the file.
package generated

import (
	"flag"
	"os"
	"strings"
	"testing"
)

// The marks around the generated part of a Markdown page.
const (
	begin = "<!-- Generated from the code: deploy/regenerate rewrites this part. -->\n\n"
	end   = "\n<!-- End of the generated part. -->\n"
)

var update = flag.Bool("update", false, "rewrite generated files instead of comparing them")

// File checks that the file at path holds want.
func File(t *testing.T, path, want string) {
	t.Helper()
	if got, _ := os.ReadFile(path); string(got) == want {
		return
	}
	if !*update {
		t.Fatalf("%s is behind the code: run deploy/regenerate", path)
	}
	if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
		t.Fatal(err)
	}
}

// Section checks the marked part of a Markdown page.
func Section(t *testing.T, path, want string) {
	t.Helper()
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	before, _, hasBegin := strings.Cut(string(page), begin)
	_, after, hasEnd := strings.Cut(string(page), end)
	if !hasBegin || !hasEnd {
		t.Fatalf("%s has lost the marks around its generated part", path)
	}
	File(t, path, before+begin+strings.TrimSpace(want)+"\n"+end+after)
}

// Cell keeps text within one cell of a Markdown table.
func Cell(text string) string {
	return strings.NewReplacer("|", `\|`, "\n", " ", "<", `\<`, "*", `\*`).Replace(text)
}
