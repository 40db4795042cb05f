apiVersion: v1
kind: Service
metadata:
  name: plantmpc
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # operators need the page most when the DCS cannot be read
  ports:
    - {name: http, port: 8750, targetPort: http}
