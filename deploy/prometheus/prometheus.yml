global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml

# The rules and the dashboard go by these job names. Remove the jobs that you do not run.
scrape_configs:
  - job_name: vpm-agent
    static_configs:
      - targets: ["127.0.0.1:9477"]
  - job_name: vpm-server
    static_configs:
      - targets: ["127.0.0.1:9479"]
  - job_name: vpm-collector
    static_configs:
      - targets: ["127.0.0.1:9480"]
