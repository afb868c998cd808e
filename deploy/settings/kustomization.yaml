# Puts the values of settings.yaml in their places.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources: [settings.yaml]
replacements:
  - source: {kind: Settings, fieldPath: image}
    targets:
      - select: {kind: Deployment}
        fieldPaths: [spec.template.spec.containers.0.image]
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.image]
      - select: {kind: DaskJob}
        fieldPaths:
          - spec.job.spec.containers.0.image
          - spec.cluster.spec.scheduler.spec.containers.0.image
          - spec.cluster.spec.worker.spec.containers.0.image

  - source: {kind: Settings, fieldPath: args}
    targets:
      - select: {kind: Job}
        fieldPaths: [spec.template.spec.containers.0.args]
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec.containers.0.args]

  - source: {kind: Settings, fieldPath: workers.count}
    targets:
      - select: {name: kexp-worker}
        fieldPaths: [spec.replicas]
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.worker.replicas]

  - source: {kind: Settings, fieldPath: workers.threads}
    targets:
      - select: {name: kexp-worker}
        fieldPaths: [spec.template.spec.containers.0.resources.requests.cpu]
      - select: {name: kexp-worker}
        fieldPaths: [spec.template.spec.containers.0.args.7] # --nthreads
        options: {delimiter: "=", index: 1}
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.worker.spec.containers.0.resources.requests.cpu]
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.worker.spec.containers.0.args.7]
        options: {delimiter: "=", index: 1}

  - source: {kind: Settings, fieldPath: workers.memory}
    targets:
      - select: {name: kexp-worker}
        fieldPaths:
          - spec.template.spec.containers.0.resources.requests.memory
          - spec.template.spec.containers.0.resources.limits.memory
      - select: {name: kexp-worker}
        fieldPaths: [spec.template.spec.containers.0.args.8] # --memory-limit
        options: {delimiter: "=", index: 1}
      - select: {kind: DaskJob}
        fieldPaths:
          - spec.cluster.spec.worker.spec.containers.0.resources.requests.memory
          - spec.cluster.spec.worker.spec.containers.0.resources.limits.memory
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec.worker.spec.containers.0.args.8]
        options: {delimiter: "=", index: 1}
