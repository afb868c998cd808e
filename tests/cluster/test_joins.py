"""A join on workers that share no temporary folder."""

import errno
import os
import signal
import tempfile
import warnings

import numpy as np
from distributed import Client

import kexp_dask as kx
from kexp_dask.inputs.scenes import joining
from tests.io.scenes import random_scene, write_tiff
from tests.processes import Cluster, wait_until


def own_temporary_folder(root):
    tempfile.tempdir = tempfile.mkdtemp(prefix="worker-", dir=root)
    return os.getpid(), tempfile.tempdir


def test_each_block_is_made_by_one_worker_and_again_if_that_dies(tmp_path, monkeypatch):
    monkeypatch.setattr(joining, "_CHUNK_BYTES", 2**16)
    pixels = random_scene((3, 256, 256))
    paths = [tmp_path / f"s_{n}.tif" for n in range(3)]
    for n, path in enumerate(paths):
        write_tiff(path, np.roll(pixels, n, 1))
    expected = np.median([np.roll(pixels, n, 1) for n in range(3)], axis=0)

    with Cluster(tmp_path) as cluster:
        cluster.add_workers(2)
        with Client(cluster.address) as client:
            (first, (pid, _)), (second, _) = client.run(own_temporary_folder, tmp_path).items()
            joined = kx.open_data(paths, join="median").data

            def blocks_kept_after_reading_on(worker):
                values = client.compute(joined, workers=[worker])
                np.testing.assert_array_equal(values.result(), expected)
                wait_until(lambda: values.release() or not client.who_has())
                return len(list(tmp_path.glob("worker-*/kexp-spill-*/*.npy")))

            assert blocks_kept_after_reading_on(first) == joined.npartitions > 4
            assert blocks_kept_after_reading_on(second) == joined.npartitions
            os.kill(pid, signal.SIGKILL)
            wait_until(lambda: first not in client.nthreads())
            assert blocks_kept_after_reading_on(second) == 2 * joined.npartitions


def refuse_to_save():
    def save(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    np.save = save


def test_a_worker_that_may_not_write_in_the_scratch_tells_the_client(tmp_path):
    pixels, paths = random_scene((3, 64, 64)), [tmp_path / f"s_{n}.tif" for n in range(2)]
    for path in paths:
        write_tiff(path, pixels)
    with Cluster(tmp_path) as cluster:
        cluster.add_workers(1)
        with Client(cluster.address) as client:
            client.run(refuse_to_save)
            joined = kx.open_data(paths, join="median", scratch=tmp_path / "scratch")
            with warnings.catch_warnings(record=True) as told:
                warnings.simplefilter("always")
                for _ in range(2):
                    np.testing.assert_array_equal(joined.data.compute(), pixels)
                wait_until(lambda: told)
    (text,) = [str(each.message) for each in told if "Cannot write" in str(each.message)]
    assert "Permission denied" in text
    assert "made anew" in text
