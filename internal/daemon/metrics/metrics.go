// Package metrics exports the daemon's state to Prometheus. A scrape reads memory alone.
package metrics

import (
	"math"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ssdcached/ssdcached/internal/daemon/control"
	"github.com/ssdcached/ssdcached/internal/health/diskmodel"
	"github.com/ssdcached/ssdcached/pkg/spindown"
)

// Snapshot is what one scrape shows.
type Snapshot struct {
	Version string
	Cache   control.CacheStatus
	Origin  Totals // see Ledger
	Volumes []Volume
}

// Volume is one volume's part of a Snapshot.
type Volume struct {
	control.VolumeStatus
	Origin      Totals
	MaxDirtyAge time.Duration
	MaxSpinUps  int
	Latencies   *Latencies
}

// NewRegistry returns a registry that calls snapshot at each scrape.
func NewRegistry(snapshot func() Snapshot) *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(snapshot), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// NewServer returns the server of /metrics, of the page at /, and of /debug/pprof/ while profiling says so.
func NewServer(registry *prometheus.Registry, page http.Handler, profiling func() bool) *http.Server {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", page)
	// A compressor would cost a megabyte of locked memory for each scrape.
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8, DisableCompression: true}))
	for path, handler := range map[string]http.HandlerFunc{"": pprof.Index, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace} {
		mux.HandleFunc("/debug/pprof/"+path, func(w http.ResponseWriter, r *http.Request) {
			if profiling() {
				handler(w, r)
			} else {
				http.NotFound(w, r)
			}
		})
	}
	return &http.Server{
		Handler: mux, MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute,
	}
}

type collector func() Snapshot

// Describe names nothing, as the volumes come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	snapshot := c()
	emitter{out: out}.cache(snapshot)
	for _, v := range snapshot.Volumes {
		e := emitter{out, []string{"volume", v.Name}}
		e.requests(v)
		e.contents(v)
		e.power(v)
	}
}

// emitter sends metrics. Labels are pairs of name and value.
type emitter struct {
	out    chan<- prometheus.Metric
	labels []string
}

func (e emitter) describe(name, help string, labels []string) *prometheus.Desc {
	all := prometheus.Labels{}
	for _, pairs := range [][]string{e.labels, labels} {
		for i := 0; i < len(pairs); i += 2 {
			all[pairs[i]] = pairs[i+1]
		}
	}
	return prometheus.NewDesc("ssdcached_"+name, help, nil, all)
}

func (e emitter) send(metric prometheus.Metric, err error) {
	if err == nil { // a label that is not UTF-8 must not end the daemon
		e.out <- metric
	}
}

func (e emitter) gauge(name, help string, value float64, labels ...string) {
	e.send(prometheus.NewConstMetric(e.describe(name, help, labels), prometheus.GaugeValue, value))
}

func (e emitter) counter(name, help string, value float64, labels ...string) {
	e.send(prometheus.NewConstMetric(e.describe(name+"_total", help, labels), prometheus.CounterValue, value))
}

const (
	deviceBytesHelp = "Bytes moved to and from each device, metadata included. The cache device has no volume."
	checksumHelp    = "Blocks that the SSD gave back garbled. A clean one is read from the disk instead; a dirty one is lost."
	ioErrorsHelp    = "Requests that a device failed, retries included. The cache device has no volume."
)

func (e emitter) cache(s Snapshot) {
	count := func(name string) float64 { return s.Cache.Counters[name] - s.Origin.Counters[name] }
	budget := float64(s.Cache.FillBudget)
	if budget < 0 {
		budget = math.Inf(1)
	}
	left := budget
	if s.Cache.FillLeft != nil {
		left = float64(*s.Cache.FillLeft)
	}
	e.gauge("build_info", "Always 1, with the daemon's version.", 1, "version", s.Version)
	e.gauge("cache_size_bytes", "Data that the cache can hold.", float64(s.Cache.SizeBytes))
	e.gauge("cache_used_bytes", "Space in slots that hold a set.", float64(s.Cache.UsedBytes))
	e.gauge("cache_pinned_bytes", "Space in slots that are never evicted.", float64(s.Cache.PinnedBytes))
	e.gauge("cache_degraded", "1 if the cache device is failing or missing, so that requests pass through.", oneIf(s.Cache.Degraded))
	e.gauge("fill_budget_bytes", "Most bytes a day that are copied from the disks to the cache.", budget)
	e.gauge("fill_budget_left_bytes", "Bytes that may still be copied to the cache today, with the rest of its first fill.", left)
	e.wear(s.Cache.Drives)
	e.counter("evictions", "Sets dropped to make room.", count("evictions"))
	e.counter("journal_commits", "Commits of the cache's journal.", count("commits"))
	e.counter("checksum_errors", checksumHelp, count("garbled_clean"), "data", "clean")
	e.counter("checksum_errors", checksumHelp, count("garbled_dirty"), "data", "dirty")
	e.counter("state_errors", "Failed writes to the state directory. They cost warmth, not data.", count("state_errors"))
	e.counter("device_bytes", deviceBytesHelp, count("read_bytes"), "device", "cache", "op", "read", "volume", "")
	e.counter("device_bytes", deviceBytesHelp, count("written_bytes"), "device", "cache", "op", "write", "volume", "")
	e.counter("io_errors", ioErrorsHelp, count("errors"), "device", "cache", "volume", "")
}

func (e emitter) requests(v Volume) {
	const (
		requestBytesHelp = "Bytes that the volume's users read and wrote."
		durationHelp     = "Time to answer a request. On ublk's fast path one request in 16 is timed, and stands for the others."
	)
	count := func(name string) float64 { return v.Counters[name] - v.Origin.Counters[name] }
	e.counter("read_hits", "Reads that the cache answered alone.", count("read_hits"))
	e.counter("read_misses", "Reads that needed the disk.", count("read_misses"))
	e.counter("absorbed_writes", "Writes that went to the cache alone.", count("absorbed_writes"))
	e.counter("disk_writes", "Writes that needed the disk.", count("disk_writes"))
	e.counter("write_stalls", "Times that a write waited for write-back to make room.", count("write_stalls"))
	e.counter("failed_requests", "Requests that were answered with an error.", count("failed_requests"))
	e.counter("request_bytes", requestBytesHelp, count("read_bytes"), "op", "read")
	e.counter("request_bytes", requestBytesHelp, count("written_bytes"), "op", "write")
	e.counter("device_bytes", deviceBytesHelp, count("disk_read_bytes"), "device", "disk", "op", "read")
	e.counter("device_bytes", deviceBytesHelp, count("disk_written_bytes"), "device", "disk", "op", "write")
	e.counter("io_errors", ioErrorsHelp, count("disk_errors"), "device", "disk")
	e.counter("filled_bytes", "Bytes copied from the disk to the cache.", count("filled_bytes"))
	e.counter("written_back_bytes", "Dirty bytes copied to the disk.", count("written_back_bytes"))
	for op, name := range opNames {
		total, seconds, upTo := v.Latencies[op].read()
		e.send(prometheus.NewConstHistogram(e.describe("request_duration_seconds", durationHelp, []string{"op", name}), total, seconds, upTo))
	}
}

func (e emitter) contents(v Volume) {
	var age time.Duration
	if !v.DirtySince.IsZero() {
		age = max(0, time.Since(v.DirtySince))
	}
	e.gauge("volume_info", "Always 1, with the mode in force and where the volume is served.", 1, "mode", v.Mode, "device", v.Device)
	e.gauge("disk_online", "1 if the volume's disk is connected.", oneIf(v.Online))
	e.gauge("scrubbing", "1 while the disk answers all reads, for a scrub.", oneIf(v.Scrubbing))
	e.gauge("cached_bytes", "Data of the volume that the cache holds.", float64(v.CachedBytes))
	e.gauge("dirty_bytes", "Data that is on the cache device alone.", float64(v.DirtyBytes))
	e.gauge("dirty_age_seconds", "Time since the disk last had everything; 0 if it has now.", age.Seconds())
	e.gauge("disk_whole", "1 if the disk alone holds the volume as it was at one instant, together with its group.", oneIf(v.Whole == "whole"))
	var behind time.Duration
	if !v.WholeAsOf.IsZero() {
		behind = max(0, time.Since(v.WholeAsOf))
	}
	e.gauge("disk_whole_age_seconds", "Time since that instant; 0 if the disk is up to date, or not whole.", behind.Seconds())
	e.gauge("max_dirty_age_seconds", "The max-dirty-age setting; 0 for no limit.", v.MaxDirtyAge.Seconds())
}

func (e emitter) power(v Volume) {
	for _, state := range spindown.States() {
		name, key := state.String(), control.SecondsIn(state)
		e.gauge("power_state", "1 for the disk's present state, and 0 for the others.", oneIf(v.Power.State == name), "state", name)
		e.counter("power_state_seconds", "Time that the disk spent in each state.", v.Power.Seconds[key]-v.Origin.Seconds[key], "state", name)
	}
	for _, reason := range reasons {
		e.counter("spin_ups", "Spin-ups, by what needed the disk.", v.Power.SpinUps[reason]-v.Origin.SpinUps[reason], "reason", reason)
	}
	idle := v.Power.IdleSeconds
	if idle < 0 {
		idle = math.Inf(1)
	}
	e.gauge("idle_timeout_seconds", "Idle time after which the disk is stopped, as set or learned.", idle)
	e.gauge("max_spin_ups", "The max-spin-ups setting, for any 24 hours; 0 for no limit.", float64(v.MaxSpinUps))
	e.gauge("energy_saved_joules", "Energy saved against never sleeping, modelled on a typical 3.5-inch drive.", EnergySaved(v.Power))
}

// EnergySaved is in joules, modelled on the reference drive. It is negative if the spin-ups cost more than the sleep saved.
func EnergySaved(p control.Power) float64 {
	const wattsSaved = diskmodel.TypicalIdleWatts - diskmodel.TypicalStandbyWatts
	return p.Seconds[control.SecondsIn(spindown.Standby)]*wattsSaved - p.SpinUps.Sum()*diskmodel.TypicalSpinUpJoules
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
