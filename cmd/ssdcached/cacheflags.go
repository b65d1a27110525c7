package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/identity"
	"github.com/ssdcached/ssdcached/internal/base/progress"
	"github.com/ssdcached/ssdcached/internal/base/units"
	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/daemon/config"
)

// addCacheFlags gives a command the flags that name a cache, beside --state-dir.
func addCacheFlags(cmd *cobra.Command) config.Overrides {
	addConfigFlag(cmd)
	return config.AddFlags(cmd, "cache")
}

// cacheOptions names the cache for a command. A broken system file is only a warning: it must not
// stand between a user and their data.
func cacheOptions(cmd *cobra.Command, flags config.Overrides) (daemon.Options, error) {
	loaded, broken, err := loadLastGood(cmd, flags)
	if broken != nil {
		printWarnings(cmd, fmt.Sprintf("going on with the last good settings: %v", broken))
	}
	if named := cmd.Flag("config"); errors.Is(err, config.ErrInvalid) && (named == nil || !named.Changed) {
		printWarnings(cmd, fmt.Sprintf("going on without the configuration file: %v", err))
		loaded = config.Default()
		loaded.StateDir = stateDir(cmd)
		err = loaded.ApplyFlags(flags)
	}
	return daemon.Options{Config: loaded, Log: slog.New(warningHandler{out: cmd.ErrOrStderr()})}, err
}

func printWarnings(cmd *cobra.Command, warnings ...string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", warning)
	}
}

// warningHandler shows a command's user the warnings of the cache that it has opened.
type warningHandler struct {
	out   io.Writer
	attrs []slog.Attr
}

func (warningHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}

func (h warningHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return warningHandler{h.out, append(attrs, h.attrs...)}
}

func (h warningHandler) WithGroup(string) slog.Handler { return h }

func (h warningHandler) Handle(_ context.Context, record slog.Record) error {
	var details []string
	record.AddAttrs(h.attrs...)
	for attr := range record.Attrs {
		details = append(details, attr.Key+": "+attr.Value.String())
	}
	line := "Warning: " + record.Message
	if len(details) > 0 {
		line += " (" + strings.Join(details, ", ") + ")"
	}
	_, err := fmt.Fprintln(h.out, line)
	return err
}

// addDiskFlags gives a command the flags that answer the refusal of a disk.
func addDiskFlags(cmd *cobra.Command) *daemon.DiskChoice {
	choice := new(daemon.DiskChoice)
	cmd.Flags().Var((*pathFlag)(&choice.Path), "backing", "the volume's `disk`, if it is not found by itself")
	cmd.Flags().BoolVar(&choice.Clone, "clone", false, "accept the disk that --backing names as the volume's own, or an exact copy of it")
	cmd.Flags().Var((*conflictFlag)(&choice.IfChanged), "if-changed",
		"for a disk that was changed while the cache held dirty data or the volume was mounted: refuse, keep-disk (drop that data) or keep-cache (write it over the disk)")
	_ = cmd.RegisterFlagCompletionFunc("if-changed", cobra.FixedCompletions(conflictNames, cobra.ShellCompDirectiveNoFileComp))
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if choice.Clone && choice.Path == "" {
			return errors.New("--clone needs --backing, to say which disk is the copy")
		}
		return nil
	}
	return choice
}

// pathFlag is made absolute, as the daemon has another working directory.
type pathFlag string

func (p *pathFlag) Set(text string) error {
	if text == "" {
		return errors.New("the path is empty")
	}
	full, err := filepath.Abs(text)
	*p = pathFlag(full)
	return err
}

func (p *pathFlag) String() string { return string(*p) }
func (*pathFlag) Type() string     { return "path" }

type conflictFlag identity.Keep

var conflictNames = []string{identity.NotChosen: "refuse", identity.KeepCache: "keep-cache", identity.KeepDisk: "keep-disk"}

func (c *conflictFlag) Set(text string) error {
	for choice, name := range conflictNames {
		if strings.EqualFold(text, name) {
			*c = conflictFlag(choice)
			return nil
		}
	}
	return errors.New("choose one of " + strings.Join(conflictNames, ", "))
}

func (c *conflictFlag) String() string { return conflictNames[*c] }
func (*conflictFlag) Type() string     { return "choice" }

// volumeRef makes a path absolute, and leaves a name alone.
func volumeRef(arg string) string {
	if full, err := filepath.Abs(arg); err == nil && strings.Contains(arg, "/") {
		return full
	}
	return arg
}

func volumeRefs(args []string) (refs []string) {
	for _, arg := range args {
		refs = append(refs, volumeRef(arg))
	}
	return refs
}

// withProgress runs work under a bar, which appears with the first event.
func withProgress[Result any](cmd *cobra.Command, label string, work func(func(daemon.Progress)) (Result, error)) (Result, error) {
	var bar *progress.Bar
	defer func() { bar.Stop() }()
	return work(func(p daemon.Progress) {
		if p.Seconds >= 1 {
			fmt.Fprintf(cmd.ErrOrStderr(), "%v to write back, in about %v (modelled).\n", units.Size(p.Total), roughly(time.Duration(p.Seconds*float64(time.Second))))
		}
		if bar == nil {
			bar = progress.Start(cmd.ErrOrStderr(), label)
		}
		bar.Update(p.Done, p.Total)
	})
}

// again spells a command for the same cache.
func again(cmd *cobra.Command, command string) string {
	for _, name := range []string{"state-dir", "config"} {
		if flag := cmd.Flag(name); flag != nil && flag.Changed {
			command += " --" + name + " " + daemon.ShellWord(flag.Value.String())
		}
	}
	return "ssdcached " + command
}

// startCommand spells the command that starts the daemon of the same cache. The service reads only the system's file.
func startCommand(cmd *cobra.Command, loaded *config.Config) string {
	if loaded.Path != "" && !samePlace(loaded.Path, config.DefaultPath) {
		return again(cmd, "serve")
	}
	return daemon.StartCommand(loaded.StateDir, again(cmd, "serve"))
}
