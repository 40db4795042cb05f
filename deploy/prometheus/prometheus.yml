global:
  scrape_interval: 2s  # the simulated plants are sped up; 15s suits a real one
  evaluation_interval: 2s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: plantmpc  # the alerts and the dashboard look for this name
    static_configs:
      # The site's dashboard links to `page`, or without that label to the target itself.
      - targets: ["pm6:8750"]
        labels:
          page: http://127.0.0.1:8750/
      - targets: ["wood-berry:8751"]
        labels:
          page: http://127.0.0.1:8751/
