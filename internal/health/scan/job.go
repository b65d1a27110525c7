package scan

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
)

// Request is what a user asks of a scan.
type Request struct {
	For     time.Duration `json:"for_ns,omitempty"` // 0: until it is done
	Restart bool          `json:"restart,omitempty"`
	Last    bool          `json:"last,omitempty"` // only report

	// These need the daemon.
	WhileAwake bool `json:"while_awake,omitempty"`
	Rewrite    bool `json:"rewrite,omitempty"` // repair from the cache what the last scan found
}

// Outcome is what came of a Request.
type Outcome struct {
	Report *Report `json:"report"`
	State  *State  `json:"state"`
	// Stopped says why the scan ended early, unless that was asked for.
	Stopped  string   `json:"stopped,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Job runs a scan that can be resumed: it loads the disk's model and last position, and saves the new one.
type Job struct {
	Name  string // for people
	Key   string // from diskmodel.DiskKey
	Disk  io.ReaderAt
	Size  int64
	Store diskmodel.Store
	// Options are passed to Run, with the Model filled in. Save, if set, is called beside the Store.
	Options Options
}

// Do carries out a request. A scan that began always has an Outcome, however it ended.
// Trouble with the store is only a warning: the disk can be scanned all the same.
func (j Job) Do(ctx context.Context, request Request) (*Outcome, error) {
	if j.Size == 0 {
		return nil, fmt.Errorf("%s is empty, so there is nothing to scan", j.Name)
	}
	outcome := &Outcome{}
	warn := func(format string, args ...any) {
		outcome.Warnings = append(outcome.Warnings, fmt.Sprintf(format, args...))
	}
	model, err := diskmodel.Load(j.Store, j.Key)
	if err != nil {
		warn("The disk's model could not be loaded: %v.", err)
	} else if model != nil {
		j.Options.Model = model.Resized(j.Size)
	}
	last, err := Load(j.Store, j.Key)
	switch {
	case request.Last && err != nil:
		return nil, err
	case request.Last && last == nil:
		return nil, fmt.Errorf("%s has not been scanned yet. Run 'ssdcached scan %s'", j.Name, j.Name)
	case err != nil:
		warn("The scan starts from the beginning: %v.", err)
	}

	if outcome.State = last; !request.Last {
		outcome.State = last.Next(j.Size, request.Restart, time.Now())
		var saveErr error
		alsoSave := j.Options.Save
		j.Options.Save = func(state *State) {
			if saveErr = Save(j.Store, j.Key, state); alsoSave != nil {
				alsoSave(state)
			}
		}
		outcome.Stopped = j.run(ctx, outcome.State, request.For)
		if saveErr != nil {
			warn("The scan could not be saved, so it cannot be resumed: %v. Run as root, or give a --state-dir of your own.", saveErr)
		}
	}
	outcome.Report = NewReport(j.Name, outcome.State, model != nil)
	return outcome, nil
}

func (j Job) run(ctx context.Context, state *State, limit time.Duration) (stopped string) {
	limited := ctx
	if limit > 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	switch err := Run(limited, j.Disk, state, j.Options); {
	case err == nil:
		return ""
	case ctx.Err() != nil && errors.Is(context.Cause(ctx), context.Canceled):
		return "it was interrupted. Run it again to go on"
	case ctx.Err() != nil:
		return context.Cause(ctx).Error()
	case errors.Is(err, context.DeadlineExceeded):
		return ""
	default:
		return err.Error()
	}
}
