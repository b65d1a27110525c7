package main

import (
	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/analysis"
	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/base/units"
)

func newAnalyzeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "analyze TRACE",
		Short: "Describe a workload: locality, reuse, idle gaps and working set",
		Long: `Cut a trace into chunks, and say for each whether it is sequential or random and whether its data
is read again, and so whether a cache should read ahead and keep it. Also sum up the idle gaps and
the working set.

` + traceHelp,
		Example: `  ssdcached analyze week.csv.gz --html week.html
  blkparse -i sda | ssdcached analyze - --json`,
		Args: cobra.ExactArgs(1),
	}
	var options analysis.Options
	mergeGap := units.Size(analysis.DefaultMergeGap)
	cmd.Flags().Int64Var(&options.Chunk, "chunk", 0, "`requests` in a chunk (default 1000, more in a trace of over 20 million)")
	cmd.Flags().Var(&mergeGap, "merge-gap", "requests this close to each other count as one run")
	addReportFlags(cmd)
	traceOptions := addTraceFlags(cmd)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("chunk") && (options.Chunk < 1 || options.Chunk > analysis.MaxChunk) {
			return wrongCall("--chunk must be from 1 to %d requests", analysis.MaxChunk)
		}
		if err := checkHTMLFlag(cmd, args[0]); err != nil {
			return err
		}
		reader, err := openTrace(cmd, args[0], traceOptions)
		if err != nil {
			return err
		}
		defer reader.Close()
		bar := progress.Start(cmd.ErrOrStderr(), "Analyzing")
		options.MergeGap, options.Progress = int64(mergeGap), bar.Update
		result, err := analysis.Analyze(reader, options)
		bar.Stop()
		if err != nil {
			return err
		}
		return showReport(cmd, result.Page(traceName(reader), reader.Info().Notes), result)
	}
	return cmd
}
