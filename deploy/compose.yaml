# A scheduler, two workers and one fit of $KEXP_DATA/scene.tif. No port is published: whoever
# reaches a Dask scheduler can run code on it.
name: kexp

x-container: &container
  image: kexp-dask:0.3.0
  pull_policy: never
  user: ${KEXP_USER:-10001:10001}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ${KEXP_DATA:-./data}:/data
    - /tmp

services:
  scheduler:
    <<: *container
    command: [dask, scheduler, --host=0.0.0.0, --port=8786, "--dashboard-address=0.0.0.0:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
      interval: 5s
      start_period: 30s

  worker:
    <<: *container
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --interface=eth0
      - --dashboard-address=0.0.0.0:8788
      - --no-dashboard
      - --no-nanny
      - --nthreads=2
      - --memory-limit=3GiB
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 4g
    depends_on:
      scheduler:
        condition: service_healthy

  fit:
    <<: *container
    command:
      - kexp
      - fit
      - /data/scene.tif
      - --clusters=8
      - --output=/data/classes.tif
      - --model=/data/model.json
      - --checkpoint=/data/checkpoint.json
      - --overwrite
      - --scheduler=tcp://scheduler:8786
      - --wait=120
      - --verbose
    depends_on: [worker]
