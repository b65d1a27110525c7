//go:build guest

package service

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var prometheusFiles = filepath.Join(checkout, "deploy/prometheus")

func TestAlertRules(t *testing.T) {
	command(t, prometheusFiles, "promtool", "check", "config", "prometheus.yml")
	command(t, prometheusFiles, "promtool", "test", "rules", "alerts_test.yml")
}

func TestDashboardIsCurrent(t *testing.T) {
	command(t, filepath.Join(checkout, "deploy/tools"), "go", "test", "./...")
}

func TestEveryDashboardQueryReturnsData(t *testing.T) {
	d := serve(t, build(t), randomDisk())
	server := startPrometheus(t, d.address)
	queries := dashboardQueries(t, d.address)
	if len(queries) < 20 {
		t.Fatalf("found only %d queries", len(queries))
	}
	must(t, os.WriteFile(filepath.Join(d.dir, "source"), randomDisk()[:1<<20], 0o600))
	eventually(t, func() (err error) {
		command(t, d.dir, "nbdcopy", "--flush", "source", d.uri)
		command(t, d.dir, "nbdcopy", d.uri, "null:")
		for _, query := range queries {
			err = errors.Join(err, hasData(server, query))
		}
		return errors.Join(err, hasData(server, `absent(ALERTS)`))
	})

	text, err := d.metrics()
	must(t, err)
	lint := exec.Command("promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(text)
	if out, err := lint.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}
}

// startPrometheus runs the shipped example, aimed at the target and made quick.
func startPrometheus(t *testing.T, target string) (address string) {
	dir, address := scratch(t), freeAddress(t)
	must(t, os.CopyFS(dir, os.DirFS(prometheusFiles)))
	example, err := os.ReadFile(filepath.Join(dir, "prometheus.yml"))
	must(t, err)
	ours := strings.NewReplacer("127.0.0.1:9747", target, "scrape_interval: 15s", "scrape_interval: 1s\n  evaluation_interval: 1s").Replace(string(example))
	if !strings.Contains(ours, target) {
		t.Fatal("the example no longer scrapes the default address")
	}
	must(t, os.WriteFile(filepath.Join(dir, "prometheus.yml"), []byte(ours), 0o600))
	start(t, dir, "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+address)
	return address
}

// dashboardQueries fills in the variables as Grafana would.
func dashboardQueries(t *testing.T, instance string) (queries []string) {
	data, err := os.ReadFile(filepath.Join(checkout, "deploy/grafana/ssdcached.json"))
	must(t, err)
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	must(t, json.Unmarshal(data, &dashboard))
	variables := strings.NewReplacer("$instance", instance, "$volume", ".+", "$__rate_interval", "1m", "$__range", "1d")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			selector, label, _ := strings.Cut(strings.TrimSuffix(strings.TrimPrefix(variable.Query, "label_values("), ")"), ", ")
			queries = append(queries, variables.Replace(fmt.Sprintf(`%s and on (%s) {%s!=""}`, selector, label, label)))
		}
	}
	return queries
}

func hasData(server, query string) error {
	body, err := get("http://" + server + "/api/v1/query?query=" + url.QueryEscape(query))
	if err != nil {
		return err
	}
	var answer struct {
		Data struct{ Result []struct{ Value [2]any } }
	}
	_ = json.Unmarshal([]byte(body), &answer)
	for _, series := range answer.Data.Result {
		if series.Value[1] != "NaN" {
			return nil
		}
	}
	return fmt.Errorf("no data for %s: %s", query, body)
}
