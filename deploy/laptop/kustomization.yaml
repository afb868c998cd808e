# A trial on a cluster of one small node. It needs no bucket: it maps a generated Sentinel-2
# product on a volume that its pods share. Of settings.yaml it takes only the image.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: kexp
resources: [../kubernetes, volume.yaml]
replicas:
  - {name: kexp-worker, count: 2}
patches:
  - target: {kind: Deployment|Job}
    patch: |
      - op: replace
        path: /spec/template/spec/containers/0/resources
        value: {requests: {cpu: 100m, memory: 512Mi}, limits: {memory: 1536Mi}}
  - target: {name: kexp-worker|kexp-fit}
    patch: |
      - {op: remove, path: /spec/template/spec/containers/0/envFrom}
      - op: add
        path: /spec/template/spec/volumes/-
        value: {name: data, persistentVolumeClaim: {claimName: kexp-data}}
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: {name: data, mountPath: /data}
  - target: {name: kexp-worker}
    patch: |
      - {op: replace, path: /spec/template/spec/containers/0/args/7, value: --nthreads=1}
      - {op: replace, path: /spec/template/spec/containers/0/args/8, value: --memory-limit=1536Mi}
  - target: {kind: Job}
    patch: |
      - op: replace
        path: /spec/template/spec/containers/0/args
        value:
          - sh
          - -ec
          - |
            cd /data
            [ -e samples.geojson ] || python -c "import kexp_dask as kx; kx.datasets.make_delivery('.', (400, 600), random_state=0)"
            exec kexp map *.SAFE --clusters=8 --output=map.tif --overwrite --wait=600 --verbose
