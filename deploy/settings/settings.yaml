# All that a run needs changed, for both deploy/kubernetes and deploy/operator.
image: kexp-dask:0.3.0 # the name under which you pushed it

args:
  - kexp
  - fit
  - s3://my-bucket/scene.zarr
  - --clusters=8
  - --output=s3://my-bucket/classes.zarr
  - --model=s3://my-bucket/model.json
  - --checkpoint=s3://my-bucket/checkpoint.json
  # A restart may find the outputs of an attempt that had all but finished.
  - --overwrite
  - --wait=600
  - --verbose

workers:
  count: 4
  threads: "4"
  memory: 8Gi

# For kustomize, which reads this file and does not send it to the cluster.
apiVersion: kexp-dask/v1
kind: Settings
metadata: {name: kexp, annotations: {config.kubernetes.io/local-config: "true"}}
