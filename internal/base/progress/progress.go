// Package progress shows how far long work has come, on a terminal only.
package progress

import (
	"io"
	"os"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"
)

// Bar is a progress bar. The nil Bar shows nothing.
type Bar struct {
	screen *mpb.Progress
	bar    *mpb.Bar
}

// Start returns a bar on out, or nil if out is no terminal.
func Start(out io.Writer, label string) *Bar {
	if file, ok := out.(*os.File); !ok || !term.IsTerminal(int(file.Fd())) {
		return nil
	}
	screen := mpb.New(mpb.WithOutput(out), mpb.WithWidth(40))
	return &Bar{screen, screen.AddBar(0,
		mpb.PrependDecorators(decor.Name(label+" ")),
		mpb.AppendDecorators(decor.Percentage(), decor.Name(", left: "), decor.AverageETA(decor.ET_STYLE_GO)),
	)}
}

// Update shows that done of total units are finished. The total may change.
func (b *Bar) Update(done, total int64) {
	if b != nil {
		b.bar.SetTotal(total, false)
		b.bar.SetCurrent(done)
	}
}

// Stop removes the bar.
func (b *Bar) Stop() {
	if b != nil {
		b.bar.Abort(true)
		b.screen.Wait()
	}
}
