---
# A whole configuration for one fabric. Write the targets with: distcache targets > targets.json
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: distcache
    file_sd_configs:
      - files:
          - targets.json
