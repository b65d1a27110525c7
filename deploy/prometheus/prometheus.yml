# A whole configuration for a Prometheus on the file server itself. From another machine, set
# listen = ":9747" in /etc/ssdcached/config.toml and put the server's name here.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: ssdcached
    static_configs:
      - targets: ["127.0.0.1:9747"]
