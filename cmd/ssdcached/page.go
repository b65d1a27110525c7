package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/report"
	"github.com/ssdcached/ssdcached/internal/host/device"
)

// addReportFlags adds --json and --html. Call checkHTMLFlag before the work and showReport after it.
func addReportFlags(cmd *cobra.Command) {
	cmd.Flags().Bool("json", false, "print the report as JSON")
	cmd.Flags().String("html", "", "also save the report, with plots, as one self-contained page in `file`")
}

// checkHTMLFlag keeps a page from replacing the trace that it is about, or landing on a disk.
func checkHTMLFlag(cmd *cobra.Command, tracePaths ...string) error {
	path := cmd.Flag("html").Value.String()
	if folder, err := os.Stat(filepath.Dir(path)); path != "" && (err != nil || !folder.IsDir()) {
		return wrongCall("--html %s: there is no directory %s", path, filepath.Dir(path))
	}
	if page, err := os.Stat(path); err == nil && (page.IsDir() || page.Mode().Type() == os.ModeDevice) {
		return wrongCall("--html %s is a directory or a disk: name a file", path)
	}
	for _, tracePath := range tracePaths {
		if device.SameStorage(path, tracePath) {
			return wrongCall("--html %s would overwrite the trace: name another file", path)
		}
	}
	return nil
}

// showReport prints the page as text, or its data as JSON, and saves the page if --html was given.
func showReport(cmd *cobra.Command, page report.Page, data any) (err error) {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		err = printJSON(cmd, data)
	} else {
		err = page.WriteText(cmd.OutOrStdout())
	}
	if path := cmd.Flag("html").Value.String(); path != "" {
		err = errors.Join(err, page.Save(path))
	}
	return err
}
