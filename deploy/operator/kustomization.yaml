apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kexp
resources: [daskjob.yaml]
components: [../settings]
