"""Fits on a real `dask scheduler` and `dask worker` processes, some of which die."""

import os
import signal
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import kexp_dask as kx
from kexp_dask.engine.data import memory
from tests import reference
from tests.named.conftest import countryside, some_of
from tests.processes import LOOPBACK, Cluster, Process, wait_until
from tests.progress import after_pass, interrupt, passes_in

METHODS = reference.METHODS
PARAMS = {"n_clusters": 4, "sample_size": 400, "n_init": 2, "tol": 1e-6, "random_state": 0}
ROOT = str(Path(__file__).parents[2])


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.zarr"
    rows = (100 * reference.skewed_blobs(40_000, 3, 4, gap=3)[0] + 3000).astype(np.uint16)
    zarr.create_array(path, data=rows, chunks=(2000, 3))
    return path


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as running:
        running.add_workers(2)
        yield running


def on_threads(store, method):
    model = kx.fit(da.from_zarr(store), method=method, **PARAMS)
    return outcome(model)


def outcome(model):
    labels = np.asarray(model.labels_).tobytes()
    return model.cluster_centers_.tobytes(), model.inertia_, model.n_iter_, labels


def die_once(trigger, block):
    """Reading a block kills the one worker that claims the trigger file."""
    with suppress(FileNotFoundError):
        trigger.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    return block


def living(cluster):
    return [worker for worker in cluster.workers if worker.poll() is None]


def held_keys(client):
    return client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.parametrize("method", METHODS)
def test_same_bits_as_threads_also_when_workers_join_and_die(cluster, store, method, tmp_path):
    expected, trigger = on_threads(store, method), tmp_path / "trigger"
    rows = da.from_zarr(store)
    fatal = rows.map_blocks(partial(die_once, trigger), meta=rows._meta)
    with Client(cluster.address):
        assert outcome(kx.fit(rows, method=method, **PARAMS)) == expected
        with after_pass(1, partial(cluster.add_workers, 1)), after_pass(1, trigger.touch):
            model = kx.fit(fatal, method=method, cache=False, **PARAMS)
        assert not trigger.exists()
        assert outcome(model) == expected
    wait_until(lambda: len(living(cluster)) == 2, seconds=10)


def test_the_workers_misfits_add_up_to_the_warning_of_threads(cluster, store):
    rows = da.from_zarr(store)
    model = kx.fit(rows, **PARAMS)
    new = da.concatenate([rows[:28_000], rows[28_000:] + np.array([0, 900, 0])])

    def said():
        with pytest.warns(match="fit none") as caught:
            model.predict(new).compute()
        return [str(each.message) for each in caught]

    expected = said()
    with Client(cluster.address):
        assert said() == expected


def test_a_named_map_and_its_places_are_those_of_threads(cluster):
    image, truth = countryside()
    lazy, known = da.from_array(image, (30, 40, 4)), some_of(truth)

    def results():
        model = kx.fit_map(lazy, reference=known, random_state=0)
        memberships = model.predict_proba(lazy).compute().tobytes()
        return memberships, model.counts_.tolist(), kx.suggest(lazy, 5, known).to_csv()

    expected = results()
    with Client(cluster.address):
        assert results() == expected


def test_cached_blocks_of_a_killed_worker_are_read_again(cluster, store):
    expected = on_threads(store, "expectiles")
    with Client(cluster.address), after_pass(1, living(cluster)[0].kill):
        assert outcome(kx.fit(da.from_zarr(store), cache=True, **PARAMS)) == expected
    cluster.add_workers(1)


def test_the_cache_is_released_when_a_fit_ends_or_fails(cluster, store):
    during = []
    with Client(cluster.address) as client:
        with after_pass(1, lambda: during.append(held_keys(client))):
            model = kx.fit(da.from_zarr(store), **PARAMS)
        wait_until(lambda: held_keys(client) == 0, seconds=20)
        with after_pass(1, interrupt), pytest.raises(KeyboardInterrupt) as kept_traceback:
            model.fit(da.from_zarr(store))
        wait_until(lambda: held_keys(client) == 0, seconds=20)
    assert kept_traceback.traceback
    assert during[0] >= 16


def test_persisted_input_lives_as_long_as_its_labels(cluster, store):
    expected = on_threads(store, "expectiles")
    with Client(cluster.address):
        assert outcome(kx.fit(da.from_zarr(store).persist(), **PARAMS)) == expected


def test_auto_cache_goes_by_the_workers_limits(tmp_path):
    with Cluster(tmp_path) as small, small.client() as client:
        small.add_workers(1, memory_limit="1GB")
        assert memory.fits_comfortably(10**8, client)
        assert not memory.fits_comfortably(5 * 10**8, client)


CLIENT = """
import os, signal, sys
import dask.array as da, distributed, kexp_dask as kx
from tests.progress import after_pass

address, store, checkpoint = sys.argv[1:]
with distributed.Client(address), after_pass(1, lambda: os.kill(os.getpid(), signal.SIGKILL)):
    kx.fit(da.from_zarr(store), checkpoint=checkpoint, **{})
"""


def test_a_killed_client_resumes_to_the_same_bits(cluster, store, tmp_path, capsys):
    expected, checkpoint = on_threads(store, "expectiles"), tmp_path / "fit.json"
    command = [sys.executable, "-c", CLIENT.format(PARAMS), cluster.address, store, checkpoint]
    with Process(command, tmp_path / "log", cwd=ROOT) as killed:
        assert killed.wait(120) == -signal.SIGKILL, killed.output()
    with Client(cluster.address):
        model = kx.fit(da.from_zarr(store), checkpoint=checkpoint, verbose=True, **PARAMS)
        assert outcome(model) == expected
    assert passes_in(capsys.readouterr().err) == list(range(2, model.n_iter_ + 1)) != []


def test_real_scenes_converge_quickly_to_the_same_bits(data_dir, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    fits = []
    for name, nodata in ("RGB.byte.tif", 0), ("L7_ETMs.tif", None):
        with rasterio.open(data_dir / name) as scene:
            pixels = scene.read().reshape(scene.count, -1).T
        zarr.create_array(tmp_path / name, data=pixels, chunks=(30_000, scene.count))
        fits.append(
            partial(
                kx.KExpectiles(nodata=nodata, random_state=0).fit, da.from_zarr(tmp_path / name)
            )
        )
    expected = [outcome(fit()) for fit in fits]
    loopback = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as local, Client(local):
        for fit, same in zip(fits, expected, strict=True):
            model = fit()
            assert model.converged_
            assert model.n_iter_ <= 15
            assert outcome(model) == same


def test_a_smoothed_map_has_the_same_bits_as_on_threads(cluster, store):
    image = da.from_zarr(store).reshape(200, 200, 3).rechunk((70, 70, 3))
    expected = kx.fit_map(image, **PARAMS)
    labels = outcome(expected)
    with Client(cluster.address):
        model = kx.fit_map(image, **PARAMS)
        assert outcome(model) == labels
    np.testing.assert_array_equal(model.counts_, expected.counts_)
