# For the Prometheus Operator, once per cluster. A pod gets a new address at each restart, so its namespace names it.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: plantmpc
spec:
  jobLabel: app.kubernetes.io/name
  namespaceSelector: {any: true}
  selector:
    matchLabels:
      app.kubernetes.io/name: plantmpc
  podMetricsEndpoints:
    - port: http
      interval: 15s
      relabelings:
        - {sourceLabels: [__meta_kubernetes_namespace], targetLabel: instance}
        # The site's dashboard links to this. Change it to the address at which people reach the page.
        - {sourceLabels: [__meta_kubernetes_namespace], targetLabel: page, replacement: "http://plantmpc.$1:8750/"}
