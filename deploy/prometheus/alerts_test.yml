# Run with: promtool test rules alerts_test.yml
# In each case the volumes and instances named "bad" must fire, and the others must not.
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - name: a restart is not an outage
    interval: 5m
    input_series:
      - { series: 'up{job="ssdcached", instance="bad"}', values: 1 0 0 }
      - { series: 'up{job="ssdcached", instance="restarted"}', values: 1 1 0 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: [{ labels: '{alertname="SsdcachedDown", instance="bad"}', value: 1 }]

  - name: dirty data past its limit
    interval: 5m
    input_series:
      - { series: 'ssdcached_dirty_age_seconds{volume="bad"}', values: 86000+300x20 }
      - { series: 'ssdcached_max_dirty_age_seconds{volume="bad"}', values: 86400x20 }
      - { series: 'ssdcached_dirty_age_seconds{volume="draining"}', values: 82000+300x20 }
      - { series: 'ssdcached_max_dirty_age_seconds{volume="draining"}', values: 86400x20 }
      - { series: 'ssdcached_dirty_age_seconds{volume="unlimited"}', values: 86000+300x20 }
      - { series: 'ssdcached_max_dirty_age_seconds{volume="unlimited"}', values: 0x20 }
    alert_rule_test:
      - alertname: SsdcachedDirtyDataTooOld
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, volume: bad }
            exp_annotations:
              summary: Data of bad has been on the SSD alone for longer than max-dirty-age. Run ssdcached drain.

  - name: a write-back that does not end
    interval: 5m
    input_series:
      - { series: 'ssdcached_disk_whole{volume="bad"}', values: 0x20 }
      - { series: 'ssdcached_disk_whole{volume="busy"}', values: 0x9 1 0x9 }
    alert_rule_test:
      - alertname: SsdcachedDiskNotWhole
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, volume: bad }
            exp_annotations:
              summary: The disk of bad has not been whole for an hour, so losing the SSD could damage its filesystem. Run ssdcached drain.

  - name: failing SSD and state directory
    interval: 5m
    input_series:
      - { series: 'ssdcached_cache_degraded{instance="bad"}', values: 0 0 1 }
      - { series: 'ssdcached_cache_degraded{instance="good"}', values: 0 0 0 }
      - { series: 'ssdcached_state_errors_total{instance="bad"}', values: 0 0 1 }
      - { series: 'ssdcached_state_errors_total{instance="good"}', values: 3 3 3 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="SsdcachedCacheDegraded", instance="bad"}', value: 1 }
          - { labels: '{alertname="SsdcachedStateNotSaved", instance="bad"}', value: 1 }

  - name: garbled data
    interval: 5m
    input_series:
      - { series: 'ssdcached_checksum_errors_total{instance="lost", data="dirty"}', values: 0 0 1 }
      - { series: 'ssdcached_checksum_errors_total{instance="mended", data="clean"}', values: 0 0 1 }
      - { series: 'ssdcached_checksum_errors_total{instance="mended", data="dirty"}', values: 0 0 0 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="SsdcachedDirtyDataGarbled", instance="lost"}', value: 1 }
          - { labels: '{alertname="SsdcachedCleanDataGarbled", instance="mended"}', value: 1 }

  - name: spin-ups of all reasons count against the budget
    interval: 5m
    input_series:
      - { series: 'ssdcached_spin_ups_total{volume="bad", reason="outside"}', values: 0+1x36 }
      - { series: 'ssdcached_spin_ups_total{volume="bad", reason="read-miss"}', values: 0+1x36 }
      - { series: 'ssdcached_max_spin_ups{volume="bad"}', values: 24x36 }
      - { series: 'ssdcached_spin_ups_total{volume="near", reason="read-miss"}', values: 0+1x36 }
      - { series: 'ssdcached_max_spin_ups{volume="near"}', values: 24x36 }
      - { series: 'ssdcached_spin_ups_total{volume="unlimited", reason="read-miss"}', values: 0+2x36 }
      - { series: 'ssdcached_max_spin_ups{volume="unlimited"}', values: 0x36 }
      - { series: 'ssdcached_spin_ups_total{volume="bad-unlimited", reason="read-miss"}', values: 0+4x36 }
      - { series: 'ssdcached_max_spin_ups{volume="bad-unlimited"}', values: 0x36 }
    promql_expr_test:
      - expr: count by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 3h
        exp_samples:
          - { labels: '{alertname="SsdcachedDiskThrashing", volume="bad"}', value: 1 }
          - { labels: '{alertname="SsdcachedDiskThrashing", volume="bad-unlimited"}', value: 1 }

  - name: worn SSDs
    interval: 5m
    input_series:
      - { series: 'ssdcached_ssd_wear_ratio{instance="bad"}', values: 0.89 0.9 }
      - { series: 'ssdcached_ssd_wear_ratio{instance="silent"}', values: NaN NaN }
      - { series: 'ssdcached_ssd_spare_ratio{instance="silent"}', values: NaN NaN }
      - { series: 'ssdcached_ssd_wear_ratio{instance="good"}', values: 0.5 0.5 }
      - { series: 'ssdcached_ssd_spare_ratio{instance="good"}', values: 1 1 }
      - { series: 'ssdcached_ssd_warning{instance="good"}', values: 0 0 }
      - { series: 'ssdcached_ssd_spare_ratio{instance="bad-spare"}', values: 0.3 0.2 }
      - { series: 'ssdcached_ssd_warning{instance="bad"}', values: 0 1 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - { labels: '{alertname="SsdcachedSSDWorn", instance="bad"}', value: 1 }
          - { labels: '{alertname="SsdcachedSSDWorn", instance="bad-spare"}', value: 1 }
          - { labels: '{alertname="SsdcachedSSDFailing", instance="bad"}', value: 1 }

  - name: failing disks
    interval: 5m
    input_series:
      - { series: 'ssdcached_disk_online{volume="bad"}', values: 1 0 0 0 }
      - { series: 'ssdcached_disk_online{volume="replugged"}', values: 1 0 1 0 }
      - { series: 'ssdcached_disk_failed_reads_total{volume="bad"}', values: 0 0 1 1 }
      - { series: 'ssdcached_disk_failed_reads_total{volume="good"}', values: 0 0 0 0 }
      - { series: 'ssdcached_disk_unreadable_sectors{volume="bad-scan"}', values: 2 2 2 2 }
      - { series: 'ssdcached_disk_slow_reads_total{volume="bad"}', values: 0 4 8 12 }
      - { series: 'ssdcached_disk_slow_reads_total{volume="good"}', values: 0 1 2 3 }
    promql_expr_test:
      - expr: count by (alertname, volume) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="SsdcachedDiskOffline", volume="bad"}', value: 1 }
          - { labels: '{alertname="SsdcachedDiskUnreadable", volume="bad"}', value: 1 }
          - { labels: '{alertname="SsdcachedDiskUnreadable", volume="bad-scan"}', value: 1 }
          - { labels: '{alertname="SsdcachedDiskSlowReads", volume="bad"}', value: 1 }
