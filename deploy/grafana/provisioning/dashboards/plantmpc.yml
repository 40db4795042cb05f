apiVersion: 1
providers:
  - name: plantmpc
    type: file
    options:
      path: /etc/grafana/dashboards
