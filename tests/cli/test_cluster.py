"""The command with real schedulers, workers, signals and an S3 server, all on loopback."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Security

import kexp_dask as kx
from tests.io.scenes import random_scene, read_tiff, write_tiff
from tests.processes import (
    LOOPBACK,
    Cluster,
    Process,
    free_port,
    listening_hosts,
    wait_until,
)
from tests.s3_server import S3_KEY, S3_SECRET

# Noise has no classes, so that from a tiny sample its fit takes hundreds of passes.
LONG_FIT = (
    "fit",
    "noise.tif",
    "-k",
    20,
    "--sample-size",
    50,
    "--n-init",
    1,
    "--tol",
    0,
    "--tau",
    0.5,
)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.add_workers(1, threads=2)
        yield cluster


@pytest.fixture
def noise(tmp_path):
    return write_tiff(tmp_path / "noise.tif", random_scene((3, 500, 500)))


def test_every_command_runs_on_a_scheduler(kexp, cluster, scene, table, truth):
    there = ("--scheduler", cluster.address)
    fitted = kexp.json("fit", scene, "-k", 3, "--model", "m.json", "-o", "map.tif", *there)
    assert fitted["classes"] == kexp.json("fit", scene, "-k", 3)["classes"]
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)

    predicted = kexp.json("predict", "m.json", scene, "-o", "map.zarr", *there)
    assert predicted["classes"] == fitted["classes"]
    np.testing.assert_array_equal(xr.open_zarr("map.zarr")["labels"], truth)

    kexp("fit", table, "-k", 2, "-o", "out.csv", *there)
    assert pd.read_csv("out.csv")["cluster"].tolist() == [0, 0, 0, 1, 1, -1]
    assert kexp.json("select", scene, "-k", "2,3", "--sample-size", 300, *there)["recommended"] == 3
    with dask.config.set({"scheduler-address": cluster.address}):
        assert kexp.json("info", scene)["threads"] == 2


def test_an_unreachable_scheduler(kexp, scene):
    address = f"tcp://{LOOPBACK}:{free_port()}"
    message = kexp.error("fit", scene, "--scheduler", address, "--wait", 1)
    assert f"Cannot connect to the Dask scheduler at {address}" in message
    assert "refused" in message


def test_a_refusal_is_named_even_if_the_wait_ends_first(kexp, scene, monkeypatch):
    def time_out(*_, **__):
        raise OSError("Timed out trying to connect") from TimeoutError()

    monkeypatch.setattr("distributed.Client", time_out)
    assert "refused" in kexp.error("fit", scene, "--scheduler", f"tcp://{LOOPBACK}:{free_port()}")


def test_no_workers_late_workers_and_unfit_workers(kexp, scene, start_cluster, tmp_path_factory):
    cluster = start_cluster(0)
    command = ("fit", scene, "--scheduler", cluster.address)
    assert "has no workers" in kexp.error(*command, "--wait", 1)

    def shadowed_by(source):
        folder = tmp_path_factory.mktemp("shadow")
        (folder / "kexp_dask.py").write_text(source)
        return {"PYTHONPATH": str(folder)}

    cluster.add_workers(1, env=shadowed_by("__version__ = '0.0.1'"), wait=False)
    assert "has version 0.0.1" in kexp.error(*command, "--wait", 120)
    cluster.add_workers(1, env=shadowed_by("raise ModuleNotFoundError('kexp_dask')"))
    assert "cannot import it" in kexp.error(*command)


def test_dasks_tls_settings_are_honoured(kexp, scene, start_cluster, tmp_path_factory):
    throwaway, folder = Security.temporary(), tmp_path_factory.mktemp("tls")
    (folder / "cert.pem").write_text(throwaway.tls_client_cert)
    (folder / "key.pem").write_text(throwaway.tls_client_key)
    pair = {"cert": str(folder / "cert.pem"), "key": str(folder / "key.pem")}
    tls = {"ca-file": pair["cert"], "scheduler": pair, "worker": pair, "client": pair}
    settings = {"distributed": {"comm": {"require-encryption": True, "tls": tls}}}
    (folder / "dask.json").write_text(json.dumps(settings))
    env = {"DASK_CONFIG": str(folder / "dask.json")}
    cluster = start_cluster(1, env=env, security=throwaway)

    assert "TLS" in kexp.error("info", scene, "--scheduler", cluster.address, "--wait", 1)
    for choice in ({"DASK_SCHEDULER_ADDRESS": cluster.address}, {}):
        command = ["kexp", "info", scene, "-v", *(() if choice else ("--workers", 1))]
        with Process(command, folder / "log", env | choice) as process:
            assert process.wait(120) == 0, process.output()
        assert f"connecting to tls://{LOOPBACK}" in process.output()


def test_sigterm_frees_the_cluster_and_leaves_a_checkpoint(kexp, cluster, noise, tmp_path):
    command = (*LONG_FIT, "-o", "map.tif", "--checkpoint", "c.json", "--cache", "-v")
    with Process(["kexp", *command, "--scheduler", cluster.address], "log") as process:
        wait_until(lambda: "pass 2" in process.output(), process)
        process.terminate()
        assert process.wait(60) == 143
    assert process.output().endswith("Run the same command again to resume from c.json.\n")
    assert "Traceback" not in process.output()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.json", "log", "noise.tif"]
    with cluster.client() as client:
        wait_until(lambda: not any(client.has_what().values()), seconds=30)

    limit = ("--max-iter", process.output().count("pass ") + 3)
    resumed = kexp(*command, *limit, "--json")
    assert "resuming after pass" in resumed.err
    assert "pass 1:" not in resumed.err
    assert json.loads(resumed.out)["classes"] == kexp.json(*LONG_FIT, *limit)["classes"]


def test_a_local_cluster_stays_on_loopback_and_ends_with_ctrl_c(kexp, noise):
    with Process(["kexp", *LONG_FIT, "--workers", 1, "-v"], "log") as process:
        wait_until(lambda: "pass 1" in process.output(), process)
        assert listening_hosts(process) == {LOOPBACK}
        os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.
        assert process.wait(60) == 130
    assert f"Dashboard: http://{LOOPBACK}:" in process.output()
    assert "Traceback" not in process.output()


@pytest.mark.parametrize("name", ["map.tif", "map.zarr"])
def test_a_signal_while_writing_leaves_nothing(kexp, scene, tmp_path, monkeypatch, name):
    kexp("fit", scene, "-k", 3, "--model", "m.json")
    monkeypatch.setattr(
        "kexp_dask.io.write.streaming._edges", lambda _: signal.raise_signal(signal.SIGTERM)
    )
    assert kexp.run("predict", "m.json", scene, "-o", name) == (143, "", "Interrupted.\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.json", "scene.tif"]


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_terminal_shows_tasks_and_standard_output_stays_json(kexp, cluster, on_cluster):
    np.save("noise.npy", np.random.default_rng(0).random((3_000_000, 2), np.float32))
    command = [sys.executable, "-m", "kexp_dask", "fit", "noise.npy", "-k", "40", "--n-init", "1"]
    command += ["--sample-size", "99", "--max-iter", "15", "--json"]
    command += ["--scheduler", cluster.address] * on_cluster
    screen, terminal = pty.openpty()
    shown = b""
    with Path("out").open("w") as out, open(screen, "rb", buffering=0) as reader:  # noqa: PTH123
        env = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
        with subprocess.Popen(command, stdout=out, stderr=terminal, env=env):
            os.close(terminal)
            with suppress(OSError):  # Linux ends a terminal with EIO.
                while chunk := reader.read(4096):
                    shown += chunk
    assert re.search(rb"pass \d+.*\d/\d tasks", shown)
    assert json.loads(Path("out").read_text())["n_labelled"] == 3_000_000


def test_everything_may_be_on_s3_and_no_key_is_kept(kexp, scene, truth, s3_bucket):
    fs = fsspec.filesystem("s3", use_listings_cache=False)
    fs.put_file(scene, f"{s3_bucket}/scene.tif")
    fit = ("fit", f"{s3_bucket}/sc*.tif", "-k", 3, "-o", f"{s3_bucket}/map.zarr", "-v")
    fit += ("--model", f"{s3_bucket}/m.json", "--checkpoint", f"{s3_bucket}/c.json")
    results = [
        kexp(*fit),
        kexp(*fit, "--overwrite", "--json"),
        kexp(
            "predict", f"{s3_bucket}/m.json", f"{s3_bucket}/scene.tif", "-o", f"{s3_bucket}/map.tif"
        ),
        kexp("info", f"{s3_bucket}/m.json"),
        kexp.run("info", f"{s3_bucket}/absent.tif?token={S3_SECRET}"),
    ]
    assert "resuming after pass" in results[1].err
    assert results[-1].code == 1
    np.testing.assert_array_equal(xr.open_zarr(f"{s3_bucket}/map.zarr")["labels"], truth)
    fs.get_file(f"{s3_bucket}/map.tif", "map.tif")
    np.testing.assert_array_equal(read_tiff("map.tif")[0], truth)
    assert kx.load(f"{s3_bucket}/m.json").n_skipped_ == 150

    files = fs.cat(fs.find(s3_bucket))
    assert not any("partial" in name for name in files)
    for text in (repr(results).encode(), *files.values()):
        assert S3_KEY.encode() not in text
        assert S3_SECRET.encode() not in text
