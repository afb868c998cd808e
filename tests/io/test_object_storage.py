import io
from itertools import count

import dask
import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr
from numpy.testing import assert_array_equal

from kexp_dask.io import lazy, open_data, write_labels
from kexp_dask.io.storage import retries
from kexp_dask.io.storage.atomic import check_output
from kexp_dask.metrics import assess
from tests.io.scenes import (
    CRS,
    missing,
    on_grid,
    random_labels,
    random_scene,
    read_tiff,
    write_tiff,
)
from tests.s3_server import s3_bucket, s3_endpoint  # noqa: F401

VALUES = random_scene(dtype="int16")


@pytest.fixture
def bucket(s3_bucket, monkeypatch):  # noqa: F811
    monkeypatch.setattr(lazy, "CHUNK_BYTES", 20_000)
    monkeypatch.setattr(retries, "_RETRY_PAUSES", (0, 0))
    return s3_bucket


def s3():
    return fsspec.filesystem("s3", use_listings_cache=False)


def upload(path, bucket):
    s3().put(str(path), f"{bucket}/{path.name}", recursive=True)
    return f"{bucket}/{path.name}"


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.tif", lambda path: write_tiff(path, VALUES)),
        ("a.zarr", lambda path: on_grid(VALUES).to_zarr(path, consolidated=False)),
        ("a.nc", lambda path: on_grid(VALUES).to_netcdf(path)),
        ("a.nc", lambda path: on_grid(VALUES).to_netcdf(path, format="NETCDF3_64BIT")),
    ],
)
def test_reading(bucket, tmp_path, name, save):
    save(tmp_path / name)
    array = open_data(upload(tmp_path / name, bucket))
    assert_array_equal(array, VALUES)
    assert array.rio.crs == CRS


def test_failed_reads_are_retried_and_never_filled(bucket, tmp_path, monkeypatch):
    url = upload(write_tiff(tmp_path / "a.tif", VALUES, VALUES[0] > 50), bucket)
    array, calls, cat_file = open_data(url), count(), s3().cat_file

    def fail_twice(*args, **options):
        if next(calls) < 2:
            raise ConnectionResetError("reset")
        return cat_file(*args, **options)

    monkeypatch.setattr(s3(), "cat_file", fail_twice)
    with dask.config.set(scheduler="sync"):  # Older fsspec has a file system for each thread.
        assert_array_equal(missing(array), VALUES[0] <= 50)
    assert next(calls) > 2
    s3().rm(url)
    with pytest.raises(OSError, match=url):
        array.compute()


def test_errors_hold_no_secret(s3_endpoint, bucket):  # noqa: F811
    url = f"{s3_endpoint.replace('//', '//me:hunter2@')}/{bucket[5:]}/a.tif?token=hunter2"
    with pytest.raises(OSError, match=r"a\.tif") as error:
        open_data(url)
    assert "hunter2" not in str(error.getrepr(style="native"))


def test_signed_url(bucket, tmp_path):
    url = upload(write_tiff(tmp_path / "a.tif", VALUES), bucket)
    assert_array_equal(open_data(s3().sign(url)), VALUES)


def test_geotiff_output(bucket):
    labels, url = random_labels(), f"{bucket}/maps/a.tif"
    check_output(url, overwrite=False)
    write_labels(labels, url, n_clusters=5)
    assert_array_equal(read_tiff(io.BytesIO(s3().cat(url)))[0], labels)
    assert len(s3().find(bucket)) == 1
    with pytest.raises(FileExistsError):
        check_output(url, overwrite=False)
    with pytest.raises(IsADirectoryError):
        check_output(f"{bucket}/maps", overwrite=True)
    with pytest.raises(OSError, match="absent"):
        check_output(f"{bucket}-absent/a.tif", overwrite=False)


def test_a_named_map_and_its_polygons(bucket):
    classes = np.repeat([0, 1], 8).reshape(4, 4)
    labels = xr.DataArray(
        classes, {"y": -np.arange(4.0), "x": np.arange(4.0)}, attrs={"crs": 32633}
    )
    for names in ["a", "b"], ["c", "d"]:
        assess(labels, names=names).write(f"{bucket}/a.tif")
    assess(f"{bucket}/a.tif").write(f"{bucket}/a.gpkg")
    assert len(s3().find(bucket)) == 3
    assert b"<Category>d<" in s3().cat(f"{bucket}/a.tif.aux.xml")
    assert assess(labels, f"{bucket}/a.gpkg", field="class").names == {0: "c", 1: "d"}


def test_zarr_output_is_whole_or_does_not_open(bucket, monkeypatch):
    labels, url = random_labels(chunks=(150, 300)), f"{bucket}/a.zarr"
    write_labels(labels, url, n_clusters=5)

    def fail(*args, **options):
        raise OSError("interrupted")

    with pytest.raises(OSError, match="interrupted"):
        write_labels(labels.data.map_blocks(fail, meta=labels.data), url, n_clusters=5)
    xr.testing.assert_equal(xr.open_zarr(url)["labels"], labels)

    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_cp_file", fail)
        with pytest.raises(OSError, match="interrupted"):
            write_labels(labels, url, n_clusters=5)
    with pytest.raises(OSError, match=url):
        open_data(url)

    check_output(url, overwrite=False)
    write_labels(labels[:9], url, n_clusters=5)
    assert_array_equal(open_data(url), labels.values[np.newaxis, :9])
    assert s3().ls(bucket) == [url.removeprefix("s3://")]
