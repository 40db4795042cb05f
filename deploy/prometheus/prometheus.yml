global:
  scrape_interval: 2s  # the simulated plants are sped up; 15s suits a real one
  evaluation_interval: 2s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: plantmpc  # the alerts and the dashboard look for this name
    static_configs:
      - targets: ["pm6:8750", "wood-berry:8751"]
