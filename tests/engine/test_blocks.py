import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.storage import LocalStore, WrapperStore

import kexp_dask as kx
from kexp_dask.engine.data import blocks, memory, reading
from kexp_dask.inputs.convert import as_input
from tests import reference

X = reference.skewed_blobs(1000, gap=3)[0].astype(np.float32)


class WatchedStore(WrapperStore):
    """Counts the reads of each chunk, and fails those that `fails` picks."""

    def __init__(self, store, fails=lambda key, attempt: False):
        super().__init__(store)
        self.reads, self.fails = Counter(), fails

    async def get(self, key, *args, **options):
        if key.startswith("c/"):
            self.reads[key] += 1
            if self.fails(key, self.reads[key]):
                raise ConnectionResetError("the line dropped")
        return await super().get(key, *args, **options)


@pytest.fixture
def watched(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_RETRY_DELAYS", (0,) * len(reading._RETRY_DELAYS))
    zarr.create_array(tmp_path / "x.zarr", data=X, chunks=(250, 2))

    def open_array(**options):
        store = WatchedStore(LocalStore(tmp_path / "x.zarr", read_only=True), **options)
        return da.from_zarr(zarr.open_array(store, mode="r")), store.reads

    return open_array


def fit(data, **params):
    return kx.fit(data, 3, sample_size=100, random_state=0, **params)


@pytest.mark.parametrize("cache", [True, "auto"])
def test_a_cached_fit_reads_each_chunk_once(watched, cache):
    array, reads = watched()
    assert fit(array, cache=cache).n_iter_ > 1
    assert set(reads.values()) == {1}


def test_an_uncached_fit_reads_once_for_the_sample_and_once_a_pass(watched):
    array, reads = watched()
    model = fit(array, cache=False, scale="standard")
    assert set(reads.values()) == {1 + model.n_iter_}


def test_auto_does_not_cache_without_room(watched, monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_TRIFLE_BYTES", 0)
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    for name, limit in {"max": "max", "high": 2**20, "low": 0}.items():
        (tmp_path / f"memory.{name}").write_text(f"{limit}\n")
    array, reads = watched()
    assert fit(array).n_iter_ + 1 in reads.values()


def test_the_memory_limit_is_the_one_that_distributed_finds():
    assert memory._limit() == pytest.importorskip("distributed.system").memory_limit()


def test_predict_reads_nothing_until_asked_and_then_only_what_it_needs(watched):
    array, reads = watched()
    labels = fit(X).predict(array)
    assert not reads
    labels[:10].compute()
    assert set(reads) == {"c/0/0", "c/0/1"}


def test_passing_failures_are_retried(watched):
    array, _ = watched(fails=lambda key, attempt: key == "c/2/1" and attempt % 3 != 0)
    model, expected = fit(array, cache=False), fit(watched()[0])
    np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
    np.testing.assert_array_equal(model.labels_, expected.labels_)


def test_a_storage_clients_own_errors_are_retried(watched):
    exceptions = pytest.importorskip("botocore.exceptions")

    def drop_connection(key, attempt):
        if attempt == 1:
            raise exceptions.ConnectionClosedError(endpoint_url=key)

    assert fit(watched(fails=drop_connection)[0]).counts_.sum() == len(X)


def test_a_lasting_failure_names_the_store(watched):
    array, reads = watched(fails=lambda key, attempt: key == "c/2/1")
    with pytest.raises(OSError, match=r"x\.zarr.* in 5 attempts: the line dropped"):
        fit(array)
    assert reads["c/2/1"] == 5


def graph_sizes(array, **params):
    sizes = []

    def counting(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        fit(array, cache=False, **params)
    return sizes


def test_tiny_chunks_are_fused_and_the_graph_does_not_grow():
    sizes = graph_sizes(da.arange(3000, chunks=6).reshape(1000, 3) % 71)
    assert len(sizes) > 2
    assert len(set(sizes)) == 1
    assert sizes[0] < 25


@pytest.mark.parametrize("shape", [(10, 20_000, 20_000), (10, 2, 9000, 9000)])
def test_huge_chunks_are_cut_and_features_joined(shape):
    values = as_input(da.zeros(shape, dtype="u2", chunks=(1, *shape[1:])), 0).source().values
    assert values.numblocks[-1] == 1
    assert 2**22 < np.prod(values.chunksize) * 2 <= 2**25


def test_verbose_reports_each_pass(capsys):
    model = fit(X, verbose=True)
    out, err = capsys.readouterr()
    assert not out
    assert f"pass {model.n_iter_}:" in err


def test_blocks_inside_and_outside_a_mask_share_a_task(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 0)
    monkeypatch.setattr(blocks, "_MOST_TASKS", 4)
    pixels = np.random.default_rng(0).random((3, 80, 80), np.float32)
    scene = xr.DataArray(da.from_array(pixels, (3, 10, 10)), dims=("band", "y", "x"))
    area = np.broadcast_to(np.arange(80) < 35, (80, 80))
    assert max(graph_sizes(kx.open_data(scene, mask=area))) < 10


def test_many_blocks_make_few_tasks_that_each_hold_one_at_a_time(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 0)
    monkeypatch.setattr(blocks, "_MOST_TASKS", 4)
    alive, most_alive = weakref.WeakValueDictionary(), []

    def read(block_id):
        alive[block_id] = values = X[block_id[0] * 10 :][:10].copy()
        most_alive.append(len(alive))
        return values

    array = da.map_blocks(read, chunks=((10,) * 100, X.shape[1:]), meta=X[:0])
    assert set(graph_sizes(array)) == {4 + 1}
    assert max(most_alive) == 1

    # Chunks that the scheduler holds are not gathered in one task, but are merged alike.
    shared = da.minimum(array, array.max())
    assert min(graph_sizes(shared, max_iter=1, tol=1)) > 200
    expected = fit(array, cache=False)
    for data, cache in (array, True), (shared, True):
        model = fit(data, cache=cache)
        np.testing.assert_array_equal(model.cluster_centers_, expected.cluster_centers_)
        assert model.inertia_ == expected.inertia_
    np.testing.assert_array_equal(expected.counts_, np.bincount(expected.predict(X)))
