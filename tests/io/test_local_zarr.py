import dask.array as da
import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

import kexp_dask as kx
from kexp_dask.io.read.local_zarr import quick_reader

VALUES = np.random.default_rng(0).integers(1, 999, (23, 17, 3))
QUICK = [
    {},
    {"compressors": None},
    {"compressors": BloscCodec()},
    {"compressors": GzipCodec(), "chunk_key_encoding": {"name": "v2", "separator": "."}},
    {"zarr_format": 2},
    {"zarr_format": 2, "order": "F", "compressors": numcodecs.Zlib(), "dtype": ">u2"},
]
UNUSUAL = [
    {"shards": (10, 8, 2)},
    {"serializer": BytesCodec(endian="big")},
    {"filters": TransposeCodec(order=(2, 1, 0))},
    {"compressors": [GzipCodec(), Crc32cCodec()]},
    {"zarr_format": 2, "filters": numcodecs.Delta("<u2")},
]


def stored(folder, dtype="<u2", **options):
    return zarr.create_array(folder, data=VALUES.astype(dtype), chunks=(5, 4, 2), **options)


@pytest.mark.parametrize("options", QUICK + UNUSUAL)
def test_any_window_is_what_zarr_reads(options, tmp_path, monkeypatch):
    array = stored(tmp_path, **options)
    reader, rng = quick_reader(array), np.random.default_rng(1)
    for unusual in np.s_[::2, 3], np.s_[4:4, :, :], np.s_[..., 1], np.s_[[1, 7], :, :]:
        np.testing.assert_array_equal(reader[unusual], VALUES[unusual])
    if options in QUICK:
        monkeypatch.delattr(zarr.Array, "__getitem__")
    for _ in range(30):
        window = tuple(
            slice(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for n in VALUES.shape
        )
        np.testing.assert_array_equal(reader[window], VALUES[window])


@pytest.mark.parametrize("opened", [str, da.from_zarr, zarr.open])
def test_fits_take_the_short_way(opened, tmp_path, monkeypatch):
    stored(tmp_path / "x.zarr")
    rows = opened(tmp_path / "x.zarr")
    rows = da.from_zarr(rows) if isinstance(rows, zarr.Array) else rows
    monkeypatch.delattr(zarr.Array, "__getitem__")
    assert kx.fit(rows, 1, tau=0.5).cluster_centers_[0] == pytest.approx(VALUES.mean((0, 1)))


def test_an_absent_chunk_is_fill_and_a_damaged_one_an_error(tmp_path):
    rows = da.from_zarr(stored(tmp_path, fill_value=0))
    (tmp_path / "c/0/0/0").unlink()
    assert kx.fit(rows, 2, nodata=0).n_skipped_ == 20
    (tmp_path / "c/1/0/0").write_bytes(numcodecs.Zstd().encode(b"too short!"))
    with pytest.raises(ValueError, match=tmp_path.name):
        kx.fit(rows, 2)


def test_a_users_function_may_still_write_to_its_block(tmp_path):
    def double(block):
        block *= 2
        return block

    rows = da.from_zarr(stored(tmp_path)).map_blocks(double)
    assert kx.fit(rows, 1, tau=0.5).cluster_centers_[0] == pytest.approx(2 * VALUES.mean((0, 1)))
