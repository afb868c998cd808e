import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, GzipCodec

from kexp_dask.io.read.zarr_stores import open_zarr
from tests.fuzz.harness import damaged, fuzz, outcome

VALUES = (np.arange(600).reshape(200, 3) // 7 + 1).astype("u2")
LAYOUTS = [
    {},
    {"compressors": None},
    {"compressors": BloscCodec()},
    {"compressors": GzipCodec()},
    {"shards": (100, 3), "chunks": (50, 3)},
    {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    {"zarr_format": 2, "compressors": numcodecs.LZ4()},
    {"zarr_format": 2, "compressors": numcodecs.Zlib()},
]


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    """Each store, with its first chunk's file and content."""
    found = []
    for layout in LAYOUTS:
        folder = tmp_path_factory.mktemp("store") / "x.zarr"
        array = zarr.create_array(folder, data=VALUES, **{"chunks": (100, 3)} | layout)
        file = folder / array.metadata.encode_chunk_key((0, 0))
        found.append((folder, file, file.read_bytes()))
    return found


def values_in(folder):
    (stored,) = open_zarr(str(folder), ()).arrays.values()
    return stored.read(np.s_[0:200, 0:3])


@fuzz
@given(st.data())
def test_a_damaged_chunk_is_refused_or_reads_as_in_zarr(stores, data):
    folder, file, content = data.draw(st.sampled_from(stores))
    file.write_bytes(data.draw(damaged(content, [b"\xff\xff\xff\x7f"])))
    if (found := outcome(values_in, folder)) is not None:
        np.testing.assert_array_equal(found[100:], VALUES[100:])
        np.testing.assert_array_equal(found, zarr.open_array(folder)[:])


@fuzz
@given(st.data())
def test_a_chunk_that_is_cut_short_is_refused(stores, data):
    folder, file, content = data.draw(st.sampled_from(stores))
    file.write_bytes(content[: data.draw(st.integers(0, len(content) - 1))])
    assert outcome(values_in, folder) is None
