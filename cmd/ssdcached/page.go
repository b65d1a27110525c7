package main

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ssdcached/ssdcached/internal/base/report"
)

// addHTMLFlag adds --html. Call checkHTMLFlag before the work and savePage after it.
func addHTMLFlag(cmd *cobra.Command) {
	cmd.Flags().String("html", "", "also save the report, with plots, as one self-contained page in `file`")
}

// checkHTMLFlag keeps a page from replacing the trace that it is about, or landing on a disk.
func checkHTMLFlag(cmd *cobra.Command, tracePaths ...string) error {
	path := cmd.Flag("html").Value.String()
	if folder, err := os.Stat(filepath.Dir(path)); path != "" && (err != nil || !folder.IsDir()) {
		return wrongCall("--html %s: there is no directory %s", path, filepath.Dir(path))
	}
	page, err := os.Stat(path)
	if err != nil {
		return nil //nolint:nilerr // a new file; savePage reports any other trouble
	}
	if page.IsDir() || page.Mode()&(os.ModeDevice|os.ModeCharDevice) == os.ModeDevice {
		return wrongCall("--html %s is a directory or a disk: name a file", path)
	}
	for _, tracePath := range tracePaths {
		if input, err := os.Stat(tracePath); err == nil && os.SameFile(page, input) {
			return wrongCall("--html %s would overwrite the trace: name another file", path)
		}
	}
	return nil
}

// savePage saves the page if --html was given.
func savePage(cmd *cobra.Command, page report.Page) error {
	if path := cmd.Flag("html").Value.String(); path != "" {
		return page.Save(path)
	}
	return nil
}

// showReport prints the page as text, or its data as JSON, and saves the page if --html was given.
func showReport(cmd *cobra.Command, page report.Page, data any, asJSON bool) error {
	if asJSON {
		return errors.Join(printJSON(cmd, data), savePage(cmd, page))
	}
	return errors.Join(page.WriteText(cmd.OutOrStdout()), savePage(cmd, page))
}
