global:
  scrape_interval: 5s  # the simulated plants are sped up; 15s suits a real one
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: plantmpc  # the alerts and the dashboard look for this name
    static_configs:
      - targets: ["pm6:8750", "wood-berry:8751"]
