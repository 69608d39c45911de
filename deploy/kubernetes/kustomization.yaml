# kubectl apply -k deploy/kubernetes, after making the secrets that docs/reference/operations.md names.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - settings.yaml
  - worker.yaml
  - dashboard.yaml
  - notify.yaml
  - scaling.yaml  # Needs KEDA.
  # - bluesky.yaml
images:
  - name: hawkes-stream  # Add newName, with the place that you pushed it to.
    newTag: 0.1.0
