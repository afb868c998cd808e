"""Files that change after they were opened give their new content, or an error."""

import os
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
from affine import Affine
from numpy.testing import assert_array_equal

import kexp_dask as kx
from kexp_dask.engine.data import blocks
from kexp_dask.io.read import raster
from kexp_dask.io.storage.versions import Version
from tests.inputs.scenes import fit, stripes
from tests.io.scenes import on_grid
from tests.products.deliveries import CORNER, write
from tests.s3_server import s3_bucket, s3_endpoint  # noqa: F401

OLD, NEW = stripes(), stripes()[..., ::-1].copy()
REPLACED = "was rewritten or replaced after it was opened"


def save(path, values, is_moved=False):
    scene = on_grid(values).rename("scene")
    scene = scene.assign_coords(x=scene.x + 500 * is_moved)
    if path.endswith(".tif"):
        write(path, values, CORNER @ Affine.translation(50 * is_moved, 0))
    elif path.endswith(".nc"):
        scene.to_netcdf(path)
    elif path.endswith(".zarr"):
        scene.to_zarr(path, mode="w", zarr_format=2)
    else:
        np.save(path, values.reshape(4, -1).T.astype("f4" if is_moved else "u2", order="C"))


@pytest.mark.parametrize("path", ["a.tif", "a.nc", "a.zarr", "a.npy"])
def test_predict_reads_the_new_content_and_earlier_labels_refuse_to(path):
    save(path, OLD)
    opened = kx.open_data(path)
    model = fit(opened, cache=False)
    earlier = model.predict(opened)
    old = np.asarray(earlier)

    save(path, NEW)
    for labels in model.labels_, earlier:
        with pytest.raises(OSError, match=REPLACED):
            labels.compute()
    assert_array_equal(np.ravel(model.predict(opened)), old.reshape(OLD.shape[1:])[:, ::-1].ravel())

    save(path, NEW, is_moved=True)
    with pytest.raises(OSError, match=REPLACED):
        model.predict(opened)


@pytest.mark.parametrize("options", [{"join": "median"}, {"join": "mosaic"}, {"resolution": 60}])
def test_kept_blocks_are_not_given_for_files_that_have_changed(options):
    paths = [write(f"s_{n}.tif", OLD) for n in range(2 if "join" in options else 1)]
    opened = kx.open_data(paths, **options)
    model = fit(opened)
    write(paths[-1], NEW)
    for use in opened.compute, lambda: model.predict(opened).compute(), lambda: fit(opened):
        with pytest.raises(OSError, match=f"{paths[-1]} {REPLACED}"):
            use()


def test_a_join_in_a_bucket(s3_bucket):  # noqa: F811
    fs, urls = fsspec.filesystem("s3"), [f"{s3_bucket}/s_{n}.tif" for n in range(2)]
    old, new = (Path(write("a.tif", values)).read_bytes() for values in (OLD, NEW))
    fs.pipe(dict.fromkeys(urls, old))
    joined = kx.open_data(urls, join="median")
    model = fit(joined)
    fs.pipe(urls[0], old)  # The same bytes are no change.
    model.predict(joined).compute()
    fs.pipe(urls[0], new)
    for use in joined.compute, lambda: model.predict(joined).compute(), lambda: fit(joined):
        with pytest.raises(OSError, match=REPLACED):
            use()


def test_the_source_of_a_vrt_and_a_table():
    rasterio.shutil.copy(write("a.tif", OLD), "a.vrt", driver="VRT")
    table = pd.DataFrame(OLD.reshape(4, -1).T, columns=list("abcd"))
    table.to_csv("a.csv", index=False)
    lazy = [fit(path, cache=False).labels_ for path in ("a.vrt", "a.csv")]
    write("a.tif", NEW)
    table[::-1].to_csv("a.csv", index=False)
    for labels in lazy:
        with pytest.raises(OSError, match=REPLACED):
            labels.compute()


def test_a_file_that_is_replaced_in_the_middle_of_a_fit(monkeypatch):
    opened, read = kx.open_data(write("a.tif", OLD)), raster._read_values

    def then_replace(*arguments):
        values = read(*arguments)
        Path(write("b.tif", NEW)).replace("a.tif")
        return values

    monkeypatch.setattr(raster, "_read_values", then_replace)
    with pytest.raises(OSError, match=REPLACED):
        fit(opened, cache=False)


def test_what_is_no_change():
    path = Path(write("a.tif", OLD)).absolute()
    held = kx.open_data(path).persist()
    labels, then = fit(path, cache=False).labels_, Version.of(str(path))
    path.chmod(0o600)
    with rasterio.open(path) as file:
        file.stats()  # which GDAL notes beside it
    expected = labels.compute()

    os.utime(path, (0, 0))
    assert then.differs_from(Version.of(str(path)))
    assert not then.differs_from(Version.of(str(path))._replace(host="a worker with a copy"))
    write(path, NEW[:2])
    assert_array_equal(fit(held).labels_, expected)


def test_a_change_in_the_last_passes_is_told_though_checks_are_rationed(monkeypatch):
    def rewriting(self, *arguments):
        result = reduce(self, *arguments)
        if self in passed:
            os.utime("a.tif", (0, 0))
        passed.append(self)
        return result

    save("a.tif", OLD)
    reduce, passed = blocks.Blocks.reduce, []
    monkeypatch.setattr(blocks, "_CHECKING_SHARE", 1e-12)
    monkeypatch.setattr(blocks.Blocks, "reduce", rewriting)
    with pytest.raises(OSError, match=REPLACED):
        fit(kx.open_data("a.tif"), cache=False)


@pytest.mark.parametrize("place", ["file", "folder", "bucket"])
def test_each_file_of_parquet_is_watched(request, place):
    root = request.getfixturevalue("s3_bucket") if place == "bucket" else "."
    fs, _ = fsspec.url_to_fs(root)
    table = pd.DataFrame(OLD.reshape(4, -1).T, columns=list("abcd"))

    def put(name, rows):
        fs.makedirs(f"{root}/rows.parquet/site=a", exist_ok=True)
        fs.pipe(path := f"{root}/rows.parquet/site=a/{name}.parquet", rows.to_parquet(index=False))
        return path

    _, last = put("part.0", table), put("part.1", table)
    opened = kx.open_data(last if place == "file" else f"{root}/rows.parquet/", columns=[*table])
    model = fit(opened, cache=False)
    expected = np.asarray(model.labels_)
    put("part.2", table)
    assert_array_equal(model.predict(opened), expected)
    put("part.1", table[::-1])
    for use in model.labels_.compute, lambda: model.predict(opened).compute(), lambda: fit(opened):
        with pytest.raises(OSError, match=f"part.1.parquet {REPLACED}"):
            use()


@pytest.mark.parametrize("option", ["mask", "exclude"])
@pytest.mark.parametrize("path", ["m.tif", "m.nc", "m.zarr"])
@pytest.mark.parametrize("is_opened", [False, True])
def test_a_raster_mask_is_watched(option, path, is_opened):
    area = np.zeros_like(OLD[:1])
    area[:, :10] = 1
    save(path, area)
    scene = on_grid(OLD) if path != "m.tif" else write("a.tif", OLD)
    opened = kx.open_data(scene, **{option: kx.open_data(path) if is_opened else path})
    model = fit(opened, cache=False)
    assert_array_equal(model.labels_ >= 0, area[0] == (option == "mask"))
    save(path, 1 - area)
    for use in model.labels_.compute, lambda: model.predict(opened).compute(), lambda: fit(opened):
        with pytest.raises(OSError, match=f"{path}.* {REPLACED}"):
            use()
