"""The manifests' own commands, as processes on loopback."""

import subprocess
import sys

import fsspec
import numpy as np
import pytest
import xarray as xr

import kexp_dask as kx
from tests.deploy.manifests import COMPOSE, DEPLOY, containers
from tests.deploy.site import Site, finish
from tests.io.scenes import on_grid, random_scene, read_tiff, write_tiff
from tests.processes import LOOPBACK, Process, listening_hosts, wait_until

PIXELS = random_scene((3, 300, 300))


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


@pytest.fixture
def bucket(site, s3_bucket):
    site.replacements["s3://my-bucket"] = s3_bucket
    on_grid(PIXELS).to_dataset(name="scene").to_zarr(f"{s3_bucket}/scene.zarr", zarr_format=2)
    return s3_bucket


@pytest.fixture(scope="module")
def expected():
    return kx.fit(on_grid(PIXELS), 8, random_state=0).labels_


def test_the_kubernetes_job_resumes_when_it_is_restarted(site, bucket, expected):
    parts = containers("kubernetes")
    env = {each["name"]: site.local([each["value"]])[0] for each in parts["fit"]["env"]}
    first = site.start("fit", parts["fit"]["args"], env)  # A Job may well start before its cluster.
    site.start_cluster(parts)
    wait_until(lambda: "pass 1:" in first.output(), first)
    first.kill()
    # As if that attempt had got as far as saving a model.
    fsspec.filesystem("s3").pipe(f"{bucket}/model.json", b"{}")

    second = finish(site.start("restarted", parts["fit"]["args"], env))
    assert f"connecting to {site.address}" in second
    assert "resuming after pass" in second
    assert "pass 1:" not in second
    np.testing.assert_array_equal(xr.open_zarr(f"{bucket}/classes.zarr")["labels"], expected)
    np.testing.assert_array_equal(
        kx.load(f"{bucket}/model.json").predict(on_grid(PIXELS)), expected
    )


def test_the_dask_job(site, bucket, expected):
    parts, from_operator = containers("operator"), {"DASK_SCHEDULER_ADDRESS": site.address}
    fit = site.start("fit", parts["fit"]["args"], from_operator)
    site.start_cluster(parts, from_operator)
    assert f"connecting to {site.address}" in finish(fit)
    np.testing.assert_array_equal(xr.open_zarr(f"{bucket}/classes.zarr")["labels"], expected)


def test_the_compose_services(site, expected):
    write_tiff(site.folder / "scene.tif", PIXELS)
    services = COMPOSE["services"]
    started = {name: site.start(name, service["command"]) for name, service in services.items()}
    finish(started["fit"])
    np.testing.assert_array_equal(read_tiff(site.folder / "classes.tif")[0], expected)
    _, _, *check = site.local(services["scheduler"]["healthcheck"]["test"])
    subprocess.run([sys.executable, *check], check=True, env={"no_proxy": LOOPBACK})
    assert listening_hosts(started["scheduler"]) | listening_hosts(started["worker"]) == {LOOPBACK}


def test_the_entry_point_copies_the_cache_and_becomes_the_command(tmp_path):
    (tmp_path / "warm" / "kernels").mkdir(parents=True)
    (tmp_path / "warm" / "kernels" / "index").write_text("compiled")
    env = {"KEXP_WARM_CACHE": str(tmp_path / "warm"), "NUMBA_CACHE_DIR": str(tmp_path / "a" / "b")}
    command = ["sh", DEPLOY / "entrypoint.sh", "sh", "-c", 'echo $$; cat "$NUMBA_CACHE_DIR"/*/*']
    for _ in ("start", "restart"):
        with Process(command, tmp_path / "log", env) as process:
            assert finish(process) == f"{process.pid}\ncompiled"
