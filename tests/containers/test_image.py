"""The image in each of its roles, as the manifests run it. `make test-containers` builds it."""

import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kexp_dask as kx
from tests.containers.engine import ContainerSite, flags_of_pod, flags_of_service
from tests.deploy.manifests import COMPOSE, PODS
from tests.deploy.site import finish, status_of
from tests.io.scenes import on_grid, random_scene, read_tiff, write_tiff
from tests.processes import wait_until

pytestmark = pytest.mark.containers

PIXELS = random_scene((3, 600, 600))
SERVICES = COMPOSE["services"]
# From a tiny sample, a fit of noise has passes enough to be caught in the middle.
LONG = {"sample_size": 50, "n_init": 1, "tol": 0, "max_iter": 100}


@pytest.fixture
def site(tmp_path):
    with ContainerSite(tmp_path) as site:
        yield site


@pytest.fixture
def data(tmp_path):
    (folder := tmp_path / "data").mkdir()
    folder.chmod(0o777)
    write_tiff(folder / "scene.tif", PIXELS)
    return folder


@pytest.fixture
def start(site, data):
    def start(name, service, *more_words):
        service = SERVICES[service]
        return site.run(name, [*service["command"], *more_words], flags_of_service(service, data))

    return start


def start_compose_cluster(site, start):
    scheduler = start("scheduler", "scheduler")
    replicas = range(SERVICES["worker"]["deploy"]["replicas"])
    workers = [start(f"worker-{number}", "worker") for number in replicas]
    wait_until(
        lambda: all("Registered to" in each.output() for each in workers), scheduler, *workers
    )
    return scheduler, workers


def test_the_compose_services_are_confined_and_give_the_map_of_threads(site, start, data):
    scheduler, _ = start_compose_cluster(site, start)
    finish(start("fit", "fit"))
    expected = kx.fit(on_grid(PIXELS), 8, random_state=0).labels_
    np.testing.assert_array_equal(read_tiff(data / "classes.tif")[0], expected)

    site.output_in("scheduler", *SERVICES["scheduler"]["healthcheck"]["test"][1:])
    for page in ("/status", "/static/js/bokeh.min.js"):
        assert status_of(site.ports[8787], page, scheduler) == 200
    status = site.output_in("worker-0", "cat", "/proc/1/status")
    for line in ("Uid:\t10001", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1"):
        assert line in status
    mounts = [
        line.split() for line in site.output_in("worker-0", "cat", "/proc/mounts").splitlines()
    ]
    assert next(options for _, at, _, options, *_ in mounts if at == "/").startswith("ro,")


@pytest.mark.filterwarnings("ignore:.*converge")
def test_a_fit_outlives_a_workers_container_and_then_its_own(site, start, data):
    _, workers = start_compose_cluster(site, start)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in LONG.items()]
    first = start("fit", "fit", *options)
    wait_until(lambda: "pass 2:" in first.output(), first)
    site.kill("worker-0")
    assert workers[0].wait(60) == 137
    later = first.output().count("pass ") + 2
    wait_until(lambda: f"pass {later}:" in first.output(), first)
    site.kill("fit")
    assert first.wait(60) == 137
    assert not (data / "classes.tif").exists()

    second = finish(start("restarted", "fit", *options))
    assert "resuming after pass" in second
    assert "pass 1:" not in second
    expected = kx.fit(str(data / "scene.tif"), 8, random_state=0, **LONG).labels_
    np.testing.assert_array_equal(read_tiff(data / "classes.tif")[0], expected)


@pytest.mark.parametrize("deployment", PODS)
def test_the_pods_with_a_bucket(site, s3_bucket, deployment):
    site.replacements["s3://my-bucket"] = s3_bucket
    on_grid(PIXELS).to_dataset(name="scene").to_zarr(f"{s3_bucket}/scene.zarr", zarr_format=2)
    secret = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    env = {"DASK_SCHEDULER_ADDRESS": site.address}
    started = {}
    for pod in PODS[deployment]:
        (container,) = pod["containers"]
        its_env = env | (secret if "envFrom" in container else {})
        name = container["name"]
        started[name] = site.run(name, container["args"], flags_of_pod(pod), its_env)
    finish(started["fit"])
    expected = kx.fit(on_grid(PIXELS), 8, random_state=0).labels_
    np.testing.assert_array_equal(xr.open_zarr(f"{s3_bucket}/classes.zarr")["labels"], expected)


def test_trimming_has_left_every_format(site, data):
    table = pd.DataFrame({"u": [1, 2, 50, 53], "v": [10, 11, 90, 97]})
    table.to_excel(data / "t.xlsx", index=False)
    on_grid(PIXELS[:, :50, :50]).to_netcdf(data / "s.nc")
    script = """
        kexp fit /data/t.xlsx -k 2 -o /data/t.parquet
        kexp info /data/t.parquet
        kexp fit /data/s.nc -k 2 -o /data/s.png --plot /data/plot.pdf
        python -c "import h5netcdf, h5py, pyogrio, shapely, kexp_dask.selection"
    """
    finish(site.run("formats", ["sh", "-ec", script], flags_of_service(SERVICES["fit"], data)))
    assert pd.read_parquet(data / "t.parquet")["cluster"].tolist() == [0, 0, 1, 1]


def test_the_warm_cache_covers_kexp_map(site, data):
    """Scenes of other sizes than those that warmed it."""
    write_tiff(data / "later.tif", PIXELS[:, ::-1])
    script = """
        python -c "import kexp_dask as kx; kx.datasets.make_delivery('/data/s2', (400, 600))"
        kexp map /data/s2/*.SAFE -k 12 -o /data/a.tif --confidence /data/b.tif
        kexp map /data/scene.tif /data/later.tif --join median -k 30 -o /data/c.tif --cog
        diff --recursive --brief "$KEXP_WARM_CACHE" "$NUMBA_CACHE_DIR"
        rm -r /data/s2
    """
    finish(site.run("warm", ["sh", "-ec", script], flags_of_service(SERVICES["fit"], data)))
