package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/daemon"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

// The statuses that a shell gives.
const (
	exitCannotRun = 126
	exitNotFound  = 127
	exitBySignal  = 128
)

// shortestScrub is too short to read a disk, so a command that ends sooner has probably left its work to the kernel.
const shortestScrub = time.Second

func newScrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub [VOLUME...] -- COMMAND...",
		Short: "Run a filesystem's or an array's scrub against the disks",
		Long: `Drain the named volumes and their groups, or all, and run a command. Until it ends, the disks answer every read
and take every write, so a scrub checks the disks and not their copies on the SSD. What is cached stays cached.

The command must wait for its scrub: give btrfs -B, and zpool -w. It gets the signals that this gets.
The exit status is the command's, or 128 plus the signal that ended it. It is 1 if the volumes could not be
made ready, and 126 or 127 if the command could not be run or found.`,
		Example: `  ssdcached scrub media -- btrfs scrub start -B /srv/media
  ssdcached scrub -- zpool scrub -w tank`,
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); dash < 0 || dash == len(args) {
				return errors.New("give the command to run after --")
			}
			return nil
		},
	}
	addConfigFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options, err := cacheOptions(cmd, nil)
		if err != nil {
			return err
		}
		volumes, words := args[:cmd.ArgsLenAtDash()], args[cmd.ArgsLenAtDash():]
		if _, err := exec.LookPath(words[0]); err != nil { // before a disk is woken for it
			return cannotRun(cmd, err)
		}
		scrub, err := withProgress(cmd, "Draining", func(show func(daemon.Progress)) (*daemon.Scrub, error) {
			return daemon.BeginScrub(cmd.Context(), options, volumeRefs(volumes), show)
		})
		if err != nil {
			return fmt.Errorf("%s was not run: %w", words[0], err)
		}
		defer scrub.End()
		for _, path := range scrub.Devices {
			if err := device.DropPages(path); err != nil {
				printWarnings(cmd, fmt.Sprintf("a buffered read of %s may be answered from memory: %v", path, err))
			}
		}
		began := time.Now()
		if err = runInOurPlace(cmd, words); err == nil && time.Since(began) < shortestScrub {
			printWarnings(cmd, words[0]+" ended at once. If its scrub goes on in the background, the SSD answers for what is cached: see 'ssdcached scrub --help'")
		}
		return err
	}
	return cmd
}

// runInOurPlace gives a program our streams and signals, and returns its exit status as an error.
func runInOurPlace(cmd *cobra.Command, words []string) error {
	signals := make(chan os.Signal, 8)
	defer signal.Stop(signals)
	for _, s := range []os.Signal{syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2} {
		if !signal.Ignored(s) { // as under nohup, which the program should inherit
			signal.Notify(signals, s)
		}
	}
	if cmd.Context().Err() != nil {
		return fmt.Errorf("interrupted before %s was run", words[0])
	}
	program := exec.Command(words[0], words[1:]...)
	program.Stdin, program.Stdout, program.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
	// Without us it would check the SSD and call the disks sound. The kernel ties this signal to the thread.
	program.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := program.Start(); err != nil {
		return cannotRun(cmd, err)
	}
	ended := make(chan error)
	go func() { ended <- program.Wait() }()
	for {
		select {
		case s := <-signals:
			_ = program.Process.Signal(s) // it may just have ended
		case err := <-ended:
			exit, ok := errors.AsType[*exec.ExitError](err)
			if !ok {
				return err
			}
			if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
				return passedOnError(exitBySignal + int(status.Signal()))
			}
			return passedOnError(exit.ExitCode())
		}
	}
}

func cannotRun(cmd *cobra.Command, cause error) error {
	fmt.Fprintf(cmd.ErrOrStderr(), "ssdcached: %v. Nothing was scrubbed\n", cause)
	if errors.Is(cause, exec.ErrNotFound) || errors.Is(cause, fs.ErrNotExist) {
		return passedOnError(exitNotFound)
	}
	return passedOnError(exitCannotRun)
}
