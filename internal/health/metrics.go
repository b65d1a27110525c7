package health

import "github.com/prometheus/client_golang/prometheus"

// Collector exports the health of the volumes that it returns.
type Collector func() []Served

// Describe names nothing, as the volumes come and go.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect touches no disk.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	for _, served := range c() {
		stats, labels := served.Stats(), prometheus.Labels{"volume": served.volume.Info().Name}
		send := func(kind prometheus.ValueType, name, help string, value float64) {
			if metric, err := prometheus.NewConstMetric(prometheus.NewDesc("ssdcached_disk_"+name, help, nil, labels), kind, value); err == nil {
				out <- metric
			}
		}
		send(prometheus.CounterValue, "judged_reads_total", "Disk reads that met a spinning drive with no writes to finish.", float64(stats.Judged))
		send(prometheus.CounterValue, "slow_reads_total", "Judged reads whose time neither a seek nor a queue explains.", float64(stats.Slow))
		send(prometheus.CounterValue, "failed_reads_total", "Disk reads that failed, retries included.", float64(stats.Failed))
		send(prometheus.GaugeValue, "unreadable_sectors", "Sectors of 512 bytes that the last scan could not read.", float64(stats.UnreadableSectors))
		send(prometheus.GaugeValue, "slow_sectors", "Sectors of 512 bytes that the last scan found slow.", float64(stats.SlowSectors))
	}
}
