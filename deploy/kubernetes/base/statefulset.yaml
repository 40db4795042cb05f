# Not a Deployment, which may start a new pod while the old one still writes.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: plantmpc
spec:
  replicas: 1
  serviceName: plantmpc
  updateStrategy:
    type: OnDelete  # a restart ends control, so a person chooses the moment
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45  # time to hand the loops back
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: plantmpc
          image: plantmpc:0.1.0
          args: [run, /etc/plantmpc/controller.toml, --data, /data, --http, "0.0.0.0:8750"]
          envFrom:
            - secretRef: {name: plantmpc-logins}  # PLANTMPC_TOKEN, and PLANTMPC_OPCUA_PASSWORD if needed
          ports:
            - {name: http, containerPort: 8750}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:  # stays good without the DCS, which a restart would not bring back
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:  # no CPU limit: throttling makes cycles late
            requests: {cpu: 100m, memory: 512Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: files, mountPath: /etc/plantmpc, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: files
          projected:
            defaultMode: 288  # 0440
            sources:
              - configMap: {name: plantmpc}
              - secret:
                  name: plantmpc-certificates
                  optional: true  # for security = "none"
                  items:
                    - {key: plantmpc.der, path: certificates/plantmpc.der}
                    - {key: plantmpc.key, path: certificates/plantmpc.key}
                    - {key: server.der, path: certificates/trusted/server.der}
        - name: data
          persistentVolumeClaim: {claimName: plantmpc}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
