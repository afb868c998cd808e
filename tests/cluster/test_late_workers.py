"""Clusters that start empty, and workers that join after the work has begun."""

import os
import shutil
import subprocess
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import kexp_dask as kx
from kexp_dask._workers import end_waits
from kexp_dask.cli.app import app
from tests import reference
from tests.io.scenes import on_grid
from tests.processes import LOOPBACK, start_cluster, wait_until  # noqa: F401
from tests.progress import after_pass

CLASSES = np.random.default_rng(0).integers(0, 3, (40, 40), np.int32)


def test_the_command_on_a_cluster_that_scales_from_zero_and_back_in_mid_fit(tmp_path):
    rows = reference.skewed_blobs(40_000, 3, 4, gap=3)[0]
    da.from_array(rows, (2000, 3)).to_zarr(tmp_path / "rows.zarr")

    def fit(name, *options):
        command = ["fit", tmp_path / "rows.zarr", "-k", 4, "--sample-size", 400, "--tol", 1e-6]
        command += ["--no-cache", "-v", "-o", tmp_path / f"{name}.zarr", *options]
        with pytest.raises(SystemExit, match=r"^0$"):
            app([*map(str, command), "--model", str(tmp_path / name)])
        return (tmp_path / name).read_text(), xr.open_zarr(tmp_path / f"{name}.zarr").load()

    where = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **where) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="300ms")
        emptied = []

        def idle_until_no_worker_is_left():
            emptied.append(wait_until(lambda: not cluster.scheduler.workers, seconds=60))

        with after_pass(1, idle_until_no_worker_is_left):
            model, labels = fit("adaptive", "--scheduler", cluster.scheduler_address, "--wait", 120)
    assert emptied
    expected_model, expected_labels = fit("threads")
    assert model == expected_model
    xr.testing.assert_identical(labels, expected_labels)


def can_hide_folders():
    return shutil.which("unshare") and not subprocess.run(["unshare", "-rm", "true"]).returncode


@pytest.mark.skipif(not can_hide_folders(), reason="needs mount namespaces")
def test_a_late_worker_with_another_disk_sends_its_blocks_back(start_cluster, tmp_path):  # noqa: F811
    cluster = start_cluster(0)
    hide = f'mount -t tmpfs none "{tmp_path}" && exec "$@"'
    labels = on_grid(CLASSES[None])[0].drop_vars("band", errors="ignore").chunk(10)
    with ThreadPoolExecutor(1) as pool, Client(cluster.address) as client:
        written = pool.submit(kx.write_labels, labels, tmp_path / "map.zarr", n_clusters=3)
        wait_until(lambda: client.futures or written.done())
        cluster.add_workers(1, launcher=["unshare", "-rm", "sh", "-c", hide, "sh"])
        written.result(120)
        assert list(client.run(os.listdir, str(tmp_path)).values()) == [[]]
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "map.zarr")["labels"], CLASSES)


def with_another_version(folder):
    ignored = shutil.ignore_patterns("*.nb[ic]")
    shutil.copytree(Path(kx.__file__).parent, folder / "kexp_dask", ignore=ignored)
    (folder / "kexp_dask" / "_version.py").write_text("__version__ = '0.0.1'")
    return {"PYTHONPATH": str(folder)}


def test_python_refuses_a_late_worker_of_another_release(start_cluster, tmp_path):  # noqa: F811
    rows = da.from_array(reference.skewed_blobs(4000, 3, 4, gap=3)[0], (2000, 3))
    labels = kx.fit(rows, 4).labels_
    cluster = start_cluster(0)
    with ThreadPoolExecutor(1) as pool, Client(cluster.address) as client:
        fitted = pool.submit(kx.fit, rows, 4)
        wait_until(lambda: client.futures or fitted.done())
        cluster.add_workers(1, env=with_another_version(tmp_path))
        with pytest.raises(ImportError, match=r"worker at tcp.* has version 0\.0\.1"):
            fitted.result(120)
        with pytest.raises(ImportError, match=r"a worker has version 0\.0\.1"):
            labels.compute()


def test_giving_up_on_held_blocks_spares_the_clients_other_work(start_cluster):  # noqa: F811
    cluster = start_cluster(0)
    with ThreadPoolExecutor(1) as pool, Client(cluster.address) as client:
        other, held = client.submit(abs, -1), client.submit(abs, -2, key="kexp-held")
        graph = {"kexp-part": (abs, held), "kexp-sum": (max, "kexp-part", "kexp-part")}
        waiting = pool.submit(client.get, graph, "kexp-sum")
        wait_until(lambda: "kexp-sum" in client.who_has())
        end_waits(client, set(client.futures), "kexp-")
        with pytest.raises(CancelledError):
            waiting.result(60)
        wait_until(lambda: "kexp-sum" not in client.who_has())
        cluster.add_workers(1)
        assert other.result(60) == 1


def test_the_command_names_a_late_worker_without_the_package(start_cluster, tmp_path, capsys):  # noqa: F811
    cluster = start_cluster(1)
    np.save(tmp_path / "x.npy", reference.skewed_blobs(40_000, 3, 4, gap=3)[0])
    (tmp_path / "kexp_dask.py").write_text("raise ModuleNotFoundError('kexp_dask')")

    def replace_the_worker():
        cluster.workers[0].kill()
        cluster.add_workers(1, env={"PYTHONPATH": str(tmp_path)}, wait=False)

    command = ["fit", tmp_path / "x.npy", "-k", 4, "--sample-size", 400, "--tol", 1e-6, "-v"]
    with after_pass(1, replace_the_worker), pytest.raises(SystemExit, match=r"^1$"):
        app([*map(str, command), "--scheduler", cluster.address])
    assert "cannot import it" in capsys.readouterr().err
