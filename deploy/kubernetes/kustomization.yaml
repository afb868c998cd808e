apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kexp
resources:
  - network-policy.yaml
  - scheduler.yaml
  - workers.yaml
  - job.yaml
images:
  - name: kexp-dask
    newName: kexp-dask # The name under which you pushed the image.
    newTag: 0.3.0
