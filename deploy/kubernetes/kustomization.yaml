apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kexp
resources:
  - network-policy.yaml
  - scheduler.yaml
  - workers.yaml
  - job.yaml
components: [../settings]
