package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/ssdcached/ssdcached/internal/base/message"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis/trace"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
)

func newRecordCommand() *cobra.Command {
	var volume string
	var length units.Duration
	cmd := &cobra.Command{
		Use:   "record [FILE]",
		Short: "Save a live volume's reads and writes as a trace",
		Long: `Save the time, place and size of a volume's reads and writes, never their data, for simulate, analyze and advise.
It runs until it is interrupted, or --for a time. FILE must be new; without it the trace goes to standard output.
If the daemon or the volume goes first, the trace so far is kept, and the exit status is 1.`,
		Example: "  ssdcached record --for 24h /tmp/day.csv",
		Args:    cobra.MaximumNArgs(1),
	}
	addConfigFlag(cmd)
	cmd.Flags().StringVar(&volume, "volume", "", "the volume's `name`, if there are several")
	cmd.Flags().Var(&length, "for", "stop after this long")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		options, err := cacheOptions(cmd, nil)
		if err != nil {
			return err
		}
		out, began := cmd.OutOrStdout(), false
		if len(args) == 1 && args[0] != "-" {
			file, failure := os.OpenFile(args[0], os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
			if failure != nil {
				return message.Refuse("%w", failure).Next("Name a new file")
			}
			defer func() {
				if err = errors.Join(err, file.Close()); !began {
					_ = os.Remove(file.Name())
				}
			}()
			out = file
		}
		ctx, stop := context.WithCancel(cmd.Context())
		defer stop()
		if length > 0 {
			defer time.AfterFunc(time.Duration(length), stop).Stop()
		}
		var saved, lost int64
		start := time.Now()
		writer := trace.NewWriter(out)
		_, err = daemon.Trace.Run(ctx, options, volumeRef(volume), func(batch daemon.Batch) {
			if !began {
				fmt.Fprintln(cmd.ErrOrStderr(), "Recording. Interrupt to finish.")
			}
			began, saved, lost = true, saved+int64(len(batch.Requests)), lost+batch.Lost
			for _, request := range batch.Requests {
				_ = writer.Write(request) // an error stays, for Flush
			}
			if writer.Flush() != nil {
				stop()
			}
		})
		if !began {
			return err
		}
		if lost > 0 {
			printWarnings(cmd, fmt.Sprintf("%d requests came too fast to be saved", lost))
		}
		if failure := writer.Flush(); failure != nil {
			return fmt.Errorf("the recording was cut short, as the trace could not be written: %w", failure)
		}
		if err == nil && ctx.Err() == nil {
			err = errors.New("the daemon ended it, as it does when it stops, restarts or moves to another SSD")
		}
		took := roughly(time.Since(start))
		if err != nil {
			return fmt.Errorf("the recording was cut short after %v: %w. The %d requests so far are saved", took, err, saved)
		}
		if length > 0 && cmd.Context().Err() != nil {
			printWarnings(cmd, fmt.Sprintf("the recording was cut short by an interrupt, after %v of %v", took, length))
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Saved %d requests.\n", saved)
		return nil
	}
	return cmd
}
