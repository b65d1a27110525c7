// Package report shows a command's findings as one self-contained HTML page, or as text.
//
// The page has no script and loads nothing. Every string passes through html/template,
// so text from a trace stays text.
package report

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"io"
	"os"
)

//go:embed page.html page.css
var files embed.FS

var pageTemplate = template.Must(template.ParseFS(files, "page.html", "page.css"))

// Page is a whole report.
type Page struct {
	Title    string // what it answers
	Subject  string // the trace or cache that it is about
	Summary  string // the answer, in a sentence or two
	Facts    []Fact
	Sections []Section
	Notes    []string // assumptions, shown last
}

// Fact is a headline figure.
type Fact struct{ Label, Value, Detail string }

// Section is a heading, a paragraph, and figures under them.
type Section struct {
	Title, Text string
	Figures     []Figure
}

// Figure is a Stacked, Curve, Timeline, Bars or Table.
type Figure interface{ draw() view }

// Color is a place in the page's palette, which has a light and a dark form.
type Color string

// The palette.
const (
	Blue       Color = "blue"
	PaleBlue   Color = "pale-blue"
	Orange     Color = "orange"
	PaleOrange Color = "pale-orange"
	Green      Color = "green"
	Purple     Color = "purple"
	Red        Color = "red"
	Grey       Color = "grey"
)

// Views draws the figures, for the template.
func (s Section) Views() (views []view) {
	for _, figure := range s.Figures {
		views = append(views, figure.draw())
	}
	return views
}

// WriteHTML writes the page.
func (p Page) WriteHTML(w io.Writer) error { return pageTemplate.Execute(w, p) }

// Save writes the page as HTML to a file.
func (p Page) Save(path string) error {
	var page bytes.Buffer
	if err := p.WriteHTML(&page); err != nil {
		return err
	}
	if err := os.WriteFile(path, bytes.ToValidUTF8(page.Bytes(), []byte("\ufffd")), 0o666); err != nil { //nolint:gosec // the umask decides
		return fmt.Errorf("cannot save the page: %w", err)
	}
	return nil
}
