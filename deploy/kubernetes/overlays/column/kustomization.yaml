# Copy this folder for each controller.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: mpc-column
resources:
  - ../../base
configMapGenerator:
  - name: plantmpc
    files:
      - controller.toml  # list a Python model's file too
images:
  - name: plantmpc
    newName: plantmpc  # change this to where you pushed the image
    newTag: 0.1.0
