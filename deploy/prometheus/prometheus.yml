global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: mflqr
    static_configs:
      - targets: ["controller:9464"]  # under systemd: 127.0.0.1:9464
