# One controller. An overlay gives it a namespace of its own, its files and its image.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - volume.yaml
  - service.yaml
  - disruption.yaml
labels:
  - pairs:
      app.kubernetes.io/name: plantmpc
    includeSelectors: true
