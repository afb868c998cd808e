import zipfile
from pathlib import Path

import dask.array as da
import numcodecs
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import zarr
from distributed import Client
from zarr.codecs import BloscCodec

import kexp_dask as kx
from kexp_dask.engine.data import reading
from kexp_dask.io.storage import retries
from tests.inputs.scenes import TRUTH, fit, stripes
from tests.io.scenes import cut_short, write_tiff

NOISE = np.random.default_rng(0).integers(0, 256, (4000, 3)).astype("u1")


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(retries, "_RETRY_PAUSES", (0, 0))
    monkeypatch.setattr(reading, "_RETRY_DELAYS", ())


@pytest.mark.parametrize(
    ("chunk", "layout"),
    [
        ("1.0", {"zarr_format": 2, "compressors": numcodecs.Blosc()}),
        ("c/1/0", {"compressors": BloscCodec()}),
        ("c/1/0", {"compressors": BloscCodec(), "shards": (2000, 3)}),
        (
            "c/1/0",
            {
                "compressors": BloscCodec(),
                "shards": {"shape": (2000, 3), "index_location": "start"},
            },
        ),
    ],
)
def test_a_short_blosc_chunk_or_shard(server, chunk, layout):
    zarr.create_array("a.zarr", data=NOISE, chunks=(1000, 3), **layout)
    cut_short(Path("a.zarr", chunk), 0.8)
    for X in "a.zarr", f"{server.url}/a.zarr", zarr.open("a.zarr"), da.from_zarr("a.zarr"):
        with pytest.raises((OSError, ValueError)) as caught:
            fit(X)
        assert "a.zarr" in " ".join([str(caught.value), *getattr(caught.value, "__notes__", [])])


@pytest.mark.parametrize(
    ("driver", "name", "data"),
    [("ENVI", "a.img", "a.img"), ("EHdr", "a.bil", "a.bil"), ("RRASTER", "a.grd", "a.gri")],
)
def test_a_short_raw_file(driver, name, data):
    with rasterio.open(name, "w", driver, 360, 300, 4, dtype="int16") as file:
        file.write(np.tile(stripes(dtype="i2"), (10, 10)))
    fit(name)
    cut_short(Path(data), 0.99)
    with pytest.raises(OSError, match=name):
        fit(name)


@pytest.mark.parametrize("internal", [True, False])
def test_a_cut_mask_is_never_read_as_no_mask(internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal):
        write_tiff("a.tif", stripes(), TRUTH > 0)
    file = Path("a.tif" if internal else "a.tif.msk")
    whole = file.read_bytes()
    for length in range(len(whole) - 1, max(len(whole) - 400, 0), -23):
        file.write_bytes(whole[:length])
        try:
            mask = kx.open_data("a.tif").coords.get("valid_mask")
            np.testing.assert_array_equal(mask, TRUTH > 0)
        except OSError as error:
            assert "a.tif" in str(error)  # noqa: PT017


def test_a_cut_sidecar():
    write_tiff("a.tif", stripes())
    Path("a.tif.aux.xml").write_text('<PAMDataset><PAMRasterBand band="1"><NoDataVal')
    with pytest.raises(OSError, match=r"a\.tif: its \.aux\.xml"):
        fit("a.tif")


def test_a_busy_server_is_not_taken_to_have_no_sidecar(server):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write_tiff("a.tif", stripes(), TRUTH > 0)
    server.busy["a.tif.msk"] = 2
    assert fit(f"{server.url}/a.tif").n_skipped_ == 360
    server.busy["a.tif.msk"] = 1000
    with pytest.raises(OSError, match=r"a\.tif.*503"):
        fit(f"{server.url}/a.tif")


def test_a_store_rewritten_under_a_live_cluster():
    store = zarr.create_array("a.zarr", data=NOISE.astype("i2"), chunks=(1000, 3))
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, **options):
        held = kx.open_data("a.zarr").persist()
        held.compute()
        store[:] = store[:] + 1000
        assert kx.open_data("a.zarr").persist().min().compute() == 1000
    opened = kx.open_data("a.zarr")
    zarr.create_array("a.zarr", data=NOISE / 7, overwrite=True)
    with pytest.raises(OSError, match=r"a\.zarr: it was rewritten"):
        opened.compute()


def test_a_short_envi_file_in_an_archive_or_behind_a_vrt():
    with rasterio.open("a.dat", "w", "ENVI", 36, 30, 4, dtype="uint16") as file:
        file.write(stripes())
    rasterio.shutil.copy("a.dat", "a.vrt", driver="VRT")
    for name in "whole.zip", "a.zip":
        with zipfile.ZipFile(name, "w") as archive:
            archive.write("a.dat")
            archive.write("a.hdr")
        cut_short(Path("a.dat"), 0.9)
    np.testing.assert_array_equal(kx.open_data("whole.zip"), stripes())
    for name in "a.vrt", "a.zip":
        with pytest.raises(OSError, match=r"a\.dat has \d+ of its"):
            kx.open_data(name)
