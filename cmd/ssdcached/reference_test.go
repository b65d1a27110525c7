package main

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ssdcached/ssdcached/internal/daemon/config"
	"github.com/ssdcached/ssdcached/internal/testutil/generated"
)

func TestReferenceOfCommands(t *testing.T) {
	var page strings.Builder
	page.WriteString("| command | does |\n|---|---|\n")
	for _, cmd := range visibleCommands(newRoot()) {
		fmt.Fprintf(&page, "| [%s](#%s) | %s |\n", commandTitle(cmd), strings.ReplaceAll(commandTitle(cmd), " ", "-"), cmd.Short)
	}
	for _, cmd := range visibleCommands(newRoot()) {
		fmt.Fprintf(&page, "\n## %s\n\n```\n%s\n\n%s\n", commandTitle(cmd), cmd.UseLine(), commandText(cmd))
		if cmd.HasExample() {
			fmt.Fprintf(&page, "\nExamples:\n%s\n", cmd.Example)
		}
		page.WriteString("```\n")
		if cmd.HasAvailableLocalFlags() {
			page.WriteString("\n| flag | meaning |\n|---|---|\n")
			eachFlag(cmd.LocalFlags(), func(spelling, meaning string) {
				fmt.Fprintf(&page, "| `%s` | %s |\n", spelling, generated.Cell(meaning))
			})
		}
	}
	generated.Section(t, "../../docs/commands.md", page.String())
}

func TestReferenceOfConfiguration(t *testing.T) {
	var page strings.Builder
	for _, section := range config.Reference() {
		fmt.Fprintf(&page, "### %s\n\n| key | value | default | meaning |\n|---|---|---|---|\n", section.Title)
		for _, key := range section.Keys {
			fmt.Fprintf(&page, "| `%s` | %s | %s | %s |\n", key.Name, key.Kind, key.Default, generated.Cell(key.Help))
		}
		page.WriteString("\n")
	}
	generated.Section(t, "../../docs/configuration.md", page.String())
}

func TestReferenceManPage(t *testing.T) {
	var page strings.Builder
	item := func(term, meaning string) { fmt.Fprintf(&page, ".TP\n\\fB%s\\fR\n%s\n", roff(term), roff(meaning)) }
	root := newRoot()
	fmt.Fprintf(&page, ".TH SSDCACHED 8 \"\" ssdcached \"System Administration\"\n.SH NAME\nssdcached \\- %s\n", roff(root.Short))
	page.WriteString(".SH SYNOPSIS\n\\fBssdcached\\fR \\fIcommand\\fR [\\fIflags\\fR]\n.SH OPTIONS\n")
	eachFlag(root.PersistentFlags(), item)
	item("--help, --version", "print help for any command, or the version")
	page.WriteString(".SH COMMANDS\n")
	for _, cmd := range visibleCommands(root) {
		fmt.Fprintf(&page, ".SS \"%s\"\n", roff(cmd.UseLine()))
		for paragraph := range strings.SplitSeq(strings.TrimRight(commandText(cmd)+"\n\n"+cmd.Example, "\n"), "\n\n") {
			layout := ".PP\n%s\n"
			if strings.Contains(paragraph, "  ") { // a table or an example
				layout = ".PP\n.nf\n%s\n.fi\n"
			}
			fmt.Fprintf(&page, layout, roff(paragraph))
		}
		eachFlag(cmd.LocalFlags(), item)
	}
	fmt.Fprintf(&page, ".SH CONFIGURATION\n%s is TOML. Flags win over it, and SIGHUP reloads it.\n", config.DefaultPath)
	for _, section := range config.Reference() {
		fmt.Fprintf(&page, ".SS \"%s\"\n", strings.ReplaceAll(section.Title, "`", ""))
		for _, key := range section.Keys {
			item(key.Name, withDefault(key.Help, key.Default))
		}
	}
	page.WriteString(".SH EXIT STATUS\n0 for success, 2 for a wrong call, and 1 for the rest.\n.SH FILES\n")
	item("/dev/ssdcached/NAME", "each volume, by name")
	item(config.DefaultStateDir, "the state directory")
	item("/usr/share/ssdcached", "a sample configuration, a Grafana dashboard and Prometheus alerts")
	item("/usr/share/doc/ssdcached", "the manual; begin with setup.md")
	generated.File(t, "../../deploy/package/ssdcached.8", page.String())
}

func visibleCommands(parent *cobra.Command) (all []*cobra.Command) {
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() {
			all = append(append(all, cmd), visibleCommands(cmd)...)
		}
	}
	return all
}

func commandTitle(cmd *cobra.Command) string {
	return strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()+" ")
}

func commandText(cmd *cobra.Command) string {
	if cmd.Long == "" {
		return cmd.Short + "."
	}
	return strings.TrimSpace(cmd.Long)
}

func eachFlag(flags *pflag.FlagSet, visit func(spelling, meaning string)) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden {
			return
		}
		value, meaning := pflag.UnquoteUsage(flag)
		spelling := "--" + flag.Name
		if flag.Shorthand != "" {
			spelling = "-" + flag.Shorthand + ", " + spelling
		}
		if flag.NoOptDefVal == "" {
			spelling += " " + strings.ToUpper(value)
		}
		visit(spelling, withDefault(meaning, flag.DefValue))
	})
}

func withDefault(meaning, value string) string {
	switch value {
	case "", "0", "0s", "0 B", "false", "[]":
		return meaning
	}
	return fmt.Sprintf("%s (default %s)", meaning, value)
}

var roffRequest = regexp.MustCompile(`(?m)^[.']`)

func roff(text string) string {
	return roffRequest.ReplaceAllString(strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`).Replace(text), `\&$0`)
}
