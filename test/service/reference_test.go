package service

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/ssdcached/ssdcached/internal/testutil/generated"
)

func TestReferenceOfMetrics(t *testing.T) {
	text, err := serve(t, build(t), make([]byte, diskSize)).metrics()
	must(t, err)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	must(t, err)

	var page strings.Builder
	page.WriteString("| metric | type | labels | meaning |\n|---|---|---|---|\n")
	for _, name := range slices.Sorted(maps.Keys(families)) {
		if family := families[name]; strings.HasPrefix(name, "ssdcached_") {
			var labels []string
			for _, label := range family.GetMetric()[0].GetLabel() {
				labels = append(labels, label.GetName())
			}
			fmt.Fprintf(&page, "| `%s` | %s | %s | %s |\n",
				name, strings.ToLower(family.GetType().String()), strings.Join(labels, ", "), generated.Cell(family.GetHelp()))
		}
	}
	generated.Section(t, filepath.Join(checkout, "docs/metrics.md"), page.String())

	// An alert on a misspelled metric would never fire, and its own test would still pass.
	for _, file := range []string{"deploy/prometheus/alerts.yml", "deploy/grafana/ssdcached.json"} {
		data, err := os.ReadFile(filepath.Join(checkout, file))
		must(t, err)
		for _, name := range regexp.MustCompile(`ssdcached_\w+`).FindAllString(string(data), -1) {
			if families[strings.TrimSuffix(name, "_bucket")] == nil {
				t.Errorf("%s uses %s, which the daemon does not export", file, name)
			}
		}
	}
}
