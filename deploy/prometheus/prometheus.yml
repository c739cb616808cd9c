# Give each cluster a job whose name begins with "capstan", and list the --metrics address of each of its processes.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: capstan
    static_configs:
      - targets: ["10.0.0.1:7430", "10.0.0.2:7430", "10.0.0.3:7430"]
