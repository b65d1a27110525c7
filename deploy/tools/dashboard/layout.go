package main

import (
	"fmt"

	"github.com/grafana/grafana-foundation-sdk/go/common"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
)

func variable(name, query string) *dashboard.QueryVariableBuilder {
	return dashboard.NewQueryVariableBuilder(name).Datasource(source).Query(dashboard.StringOrMap{String: &query}).
		Refresh(dashboard.VariableRefreshOnTimeRangeChanged).Sort(dashboard.VariableSortAlphabeticalAsc)
}

func hitRate(by, window string) string {
	hits := fmt.Sprintf("sum%s (rate(ssdcached_read_hits_total{VOLUME}[%s]))", by, window)
	misses := fmt.Sprintf("sum%s (rate(ssdcached_read_misses_total{VOLUME}[%s]))", by, window)
	return fmt.Sprintf("%s / (%s + %s)", hits, hits, misses)
}

func latency(quantile string) string {
	return "histogram_quantile(" + quantile + ", sum by (op, le) (rate(ssdcached_request_duration_seconds_bucket{VOLUME}[$__rate_interval])))"
}

// layout uses the classic dashboard schema, as Grafana before 12 imports no other.
func layout() *dashboard.DashboardBuilder {
	return dashboard.NewDashboardBuilder("ssdcached").Uid("ssdcached").Tags([]string{"storage"}).
		Time("now-24h", "now").Refresh("1m").Tooltip(dashboard.DashboardCursorSyncCrosshair).
		WithVariable(dashboard.NewDatasourceVariableBuilder("datasource").Type("prometheus")).
		WithVariable(variable("instance", "label_values(ssdcached_cache_size_bytes, instance)")).
		WithVariable(variable("volume", `label_values(ssdcached_dirty_bytes{instance="$instance"}, volume)`).Multi(true).IncludeAll(true).AllValue(".+")).
		WithPanel(figure("Hit rate", "Reads that the SSD answered, in the time shown.", "percentunit", hitRate("", "$__range"))).
		WithPanel(figure("Asleep", "The disks' share of the time shown in standby.", "percentunit",
			`sum(rate(ssdcached_power_state_seconds_total{VOLUME, state="standby"}[$__range])) / sum(rate(ssdcached_power_state_seconds_total{VOLUME}[$__range]))`)).
		WithPanel(figure("Energy saved (modelled)", "Against disks that never sleep, from a typical drive's wattage. Nothing is metered.", "watth",
			"sum(ssdcached_energy_saved_joules{VOLUME}) / 3600")).
		WithPanel(figure("Dirty data", "On the SSD alone.", "bytes", "sum(ssdcached_dirty_bytes{VOLUME})")).
		WithPanel(figure("Cache in use", "A full cache is normal.", "percentunit", "ssdcached_cache_used_bytes{CACHE} / ssdcached_cache_size_bytes{CACHE}")).
		WithPanel(figure("SSD", "A degraded SSD is bypassed.", "none", "ssdcached_cache_degraded{CACHE}").
			Mappings(numbered(look{"healthy", "green"}, look{"degraded", "red"})).ColorMode(common.BigValueColorModeBackground)).
		WithRow(dashboard.NewRowBuilder("Sleep")).
		WithPanel(powerTimeline()).
		WithPanel(graph("Spin-ups in the last 24 hours", "Run `ssdcached wakes` for each one. A budget of 0 is no limit.", "none",
			series{"{{volume}}", "sum by (volume) (increase(ssdcached_spin_ups_total{VOLUME}[1d]))"},
			series{"{{volume}} (budget)", "ssdcached_max_spin_ups{VOLUME}"}).Span(8).Decimals(0)).
		WithPanel(graph("Spin-ups by reason", "In the last 24 hours.", "none",
			series{"{{reason}}", "sum by (reason) (increase(ssdcached_spin_ups_total{VOLUME}[1d]))"}).Span(8).Decimals(0).
			Stacking(common.NewStackingConfigBuilder().Mode(common.StackingModeNormal))).
		WithPanel(graph("Idle timeout", "How long each disk spins after it was last needed.", "s",
			series{"{{volume}}", "ssdcached_idle_timeout_seconds{VOLUME}"}).Span(8)).
		WithRow(dashboard.NewRowBuilder("Cache")).
		WithPanel(graph("Hit rate", "Reads that the SSD answered. There is a gap where nothing was read.", "percentunit",
			series{"{{volume}}", hitRate(" by (volume)", "$__rate_interval")}).Max(1)).
		WithPanel(graph("Latency", "A miss includes the wait for a spin-up.", "s",
			series{"{{op}} median", latency("0.5")}, series{"{{op}} 99%", latency("0.99")}).Min(1e-6).
			ScaleDistribution(common.NewScaleDistributionConfigBuilder().Type(common.ScaleDistributionLog).Log(10))).
		WithPanel(graph("Dirty data", "On the SSD alone.", "bytes", series{"{{volume}}", "ssdcached_dirty_bytes{VOLUME}"})).
		WithPanel(graph("Age of dirty data", "What losing the SSD now would cost. A limit of 0 is none.", "s",
			series{"{{volume}}", "ssdcached_dirty_age_seconds{VOLUME}"},
			series{"{{volume}} (limit)", "ssdcached_max_dirty_age_seconds{VOLUME}"})).
		WithRow(dashboard.NewRowBuilder("Devices")).
		WithPanel(graph("Throughput", "Bytes moved to and from each device.", "Bps",
			series{"{{device}} {{op}}", "sum by (device, op) (rate(ssdcached_device_bytes_total{CACHE}[$__rate_interval]))"})).
		WithPanel(graph("SSD wear in the last 24 hours", "Fills are copies from the disks. Only they have a budget.", "bytes",
			series{"all writes", `sum(increase(ssdcached_device_bytes_total{CACHE, device="cache", op="write"}[1d]))`},
			series{"fills", "sum(increase(ssdcached_filled_bytes_total{CACHE}[1d]))"},
			series{"fills (budget)", "ssdcached_fill_budget_bytes{CACHE}"})).
		WithPanel(graph("Slow and failed disk reads in the last 24 hours", "Slow is beyond the drive's model. Run `ssdcached scan` to find the sectors.", "none",
			series{"{{volume}} slow", "increase(ssdcached_disk_slow_reads_total{VOLUME}[1d])"},
			series{"{{volume}} failed", "increase(ssdcached_disk_failed_reads_total{VOLUME}[1d])"}).Decimals(0)).
		WithPanel(graph("I/O errors in the last 24 hours", "Also those that a retry or the other device made up for.", "none",
			series{"{{device}}", "sum by (device) (increase(ssdcached_io_errors_total{CACHE}[1d]))"}).Decimals(0))
}
