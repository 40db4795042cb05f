# Draining a node would end control unannounced. It waits until a person deletes the pod.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: plantmpc
spec:
  maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: plantmpc
