groups:
  - name: ssdcached
    rules:
      - alert: SsdcachedDown
        expr: up{job="ssdcached"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "ssdcached does not answer, and mounted volumes may be waiting. See journalctl -u ssdcached."

      # The daemon starts writing back at the limit, so allow it time to finish.
      - alert: SsdcachedDirtyDataTooOld
        expr: ssdcached_dirty_age_seconds > (ssdcached_max_dirty_age_seconds > 0)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Data of {{ $labels.volume }} has been on the SSD alone for longer than max-dirty-age. Run ssdcached drain."

      - alert: SsdcachedDiskNotWhole
        expr: ssdcached_disk_whole == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.volume }} has not been whole for an hour, so losing the SSD could damage its filesystem. Run ssdcached drain."

      - alert: SsdcachedCacheDegraded
        expr: ssdcached_cache_degraded == 1
        labels: { severity: critical }
        annotations:
          summary: "The SSD is failing or missing, and is being bypassed. Run ssdcached status, then ssdcached replace-cache."

      - alert: SsdcachedDirtyDataGarbled
        expr: increase(ssdcached_checksum_errors_total{data="dirty"}[1d]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The SSD has garbled data that the disks lack. Run ssdcached status for the files, restore them, and run ssdcached replace-cache."

      - alert: SsdcachedCleanDataGarbled
        expr: increase(ssdcached_checksum_errors_total{data="clean"}[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The SSD has garbled data that the disks still have. Nothing is lost; if this goes on, run ssdcached replace-cache."

      - alert: SsdcachedSSDFailing
        expr: ssdcached_ssd_warning == 1
        labels: { severity: critical }
        annotations:
          summary: "The SSD warns of its own failure, so dirty data is at risk. Run ssdcached drain, then ssdcached replace-cache."

      - alert: SsdcachedSSDWorn
        expr: ssdcached_ssd_wear_ratio >= 0.9 or ssdcached_ssd_spare_ratio <= 0.2
        labels: { severity: warning }
        annotations:
          summary: "The SSD has used most of its rated writes or spare blocks. Run ssdcached status, and get another for ssdcached replace-cache."

      - alert: SsdcachedDiskOffline
        expr: ssdcached_disk_online == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.volume }} is missing. Its dirty data is kept until it returns."

      # Wakes from outside and restarts can pass the budget a little. 48 stands in for no budget.
      - alert: SsdcachedDiskThrashing
        expr: |
          sum without (reason) (increase(ssdcached_spin_ups_total[1d]))
            > 2 * ((ssdcached_max_spin_ups > 0) or (ssdcached_max_spin_ups + 48))
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.volume }} spins up far too often. Run ssdcached wakes to see why."

      - alert: SsdcachedDiskUnreadable
        expr: increase(ssdcached_disk_failed_reads_total[1d]) > 0 or ssdcached_disk_unreadable_sectors > 0
        labels: { severity: critical }
        annotations:
          summary: "The disk of {{ $labels.volume }} has sectors that it cannot read. Check your backup, then run ssdcached scan."

      - alert: SsdcachedDiskSlowReads
        expr: increase(ssdcached_disk_slow_reads_total[1d]) >= 10
        labels: { severity: warning }
        annotations:
          summary: "The disk of {{ $labels.volume }} reads slower than its model allows, as weak sectors do. Run ssdcached scan."

      - alert: SsdcachedStateNotSaved
        expr: increase(ssdcached_state_errors_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The state directory is full or damaged. No data is at risk, but the cache may restart cold."
