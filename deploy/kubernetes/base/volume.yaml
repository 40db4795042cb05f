# One claim that one pod can hold, not a claim per replica: if someone scales up, the second pod never starts.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: plantmpc
spec:
  accessModes: [ReadWriteOncePod]
  resources:
    requests: {storage: 2Gi}
