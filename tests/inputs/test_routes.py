"""One scene, in every format and by every route, gives one map."""

import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio
import rioxarray
import stackstac
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import fit
from tests.io.scenes import read_tiff

NAMES = ["blue", "green", "red"]


class Scene(NamedTuple):
    truth: np.ndarray
    stored: np.ndarray
    nodata: float
    scale: float
    offset: float
    crs: str
    transform: Affine

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        dtype, nodata = [("u2", 0), ("i2", -9999), ("f4", -9999.0), ("u1", 7)][seed % 4]
        scale, offset = [(1, 0), (1e-4, -0.1), (0.02, 273.15)][seed % 3]
        truth = rng.integers(0, 3, rng.integers(20, 40, 2))
        stored = (40 + 60 * truth + rng.uniform(0, 12, (3, *truth.shape))).astype(dtype)
        gaps = rng.random(stored.shape) < 0.05
        stored[gaps], truth[gaps.any(axis=0)] = nodata, -1
        crs, size, origin = [("EPSG:32633", 30, 2e4), ("EPSG:4326", 0.25, 90)][seed // 2 % 2]
        left, top = size * (origin + rng.integers(0, 99, 2))
        return cls(truth, stored, nodata, scale, offset, crs, Affine(size, 0, left, 0, -size, top))

    def write(self, path, bands=slice(None), driver="GTiff"):
        count, height, width = (values := self.stored[bands]).shape
        place = self.crs, self.transform, values.dtype, self.nodata
        with rasterio.open(path, "w", driver, width, height, count, *place) as file:
            file.write(values)
            file.scales, file.offsets = [self.scale] * count, [self.offset] * count
        return str(Path(path).absolute())

    def dataset(self, is_split, is_upside_down):
        rows, columns = (np.arange(size) + 0.5 for size in self.truth.shape)
        t = self.transform
        coords = {"band": NAMES, "y": t.f + t.e * rows, "x": t.c + t.a * columns}
        attrs = {"scale_factor": float(self.scale), "add_offset": float(self.offset)}
        attrs["_FillValue"] = self.stored.dtype.type(self.nodata)
        array = xr.DataArray(self.stored, coords, ("band", "y", "x"), "scene", attrs)
        array = array[:, ::-1] if is_upside_down else array.transpose("x", "band", "y")
        split = {name: array.sel(band=name, drop=True) for name in NAMES}
        return (xr.Dataset(split) if is_split else array.to_dataset()).rio.write_crs(self.crs)

    def item(self):
        item = pystac.Item("scene", None, None, datetime.datetime(2020, 1, 1), {})
        item.ext.add("proj")
        bounds = rasterio.transform.array_bounds(*self.truth.shape, self.transform)
        item.bbox = list(rasterio.warp.transform_bounds(self.crs, 4326, *bounds))
        item.properties |= {"proj:epsg": int(self.crs[5:]), "proj:code": self.crs}
        item.properties |= {"proj:shape": self.truth.shape, "proj:transform": self.transform[:6]}
        band = {"nodata": self.nodata, "data_type": self.stored.dtype.name}
        for number, name in enumerate(NAMES):
            path = self.write(f"{name}.tif", [number])
            extra = {"raster:bands": [band]}
            item.add_asset(
                name, pystac.Asset(path, None, None, pystac.MediaType.COG, ["data"], extra)
            )
        return item

    def check(self, path):
        with rasterio.open(path) as written:
            assert written.crs == self.crs
            assert written.transform.almost_equals(self.transform, 1e-6)
        assert_array_equal(read_tiff(path)[0], self.truth)

    def check_route(self, X, is_scaled=True):
        model = fit(X, tau=0.5)
        members = [self.stored[:, self.truth == k].mean(axis=1, dtype=float) for k in range(3)]
        centres = np.multiply(members, self.scale) + self.offset if is_scaled else members
        assert_allclose(np.sort(model.cluster_centers_), np.sort(centres), rtol=1e-5)
        kx.write_labels(model.labels_, "map.tif", n_clusters=3)
        self.check("map.tif")


@pytest.mark.parametrize("seed", range(4))
def test_every_format_by_every_route(kexp, seed):
    scene = Scene.draw(seed)
    rasters = [scene.write("a.tif"), scene.write("a.img", driver="ENVI")]
    bands = [scene.write(f"s_B{n}.tif", [n]) for n in range(3)]
    scene.dataset(seed % 2, seed // 2).to_netcdf("a.nc")
    scene.dataset(not seed % 2, seed // 2).to_zarr("a.zarr", zarr_format=2 + seed // 2)

    for paths in rasters[:1], rasters[1:], bands, ["a.nc"], ["a.zarr"]:
        scene.check_route(paths)
        scene.check_route(kx.open_data(paths))
        kexp("fit", *paths, "-k", 3, "-o", "command.tif", "--overwrite")
        scene.check("command.tif")
    for options in {}, {"masked": True}, {"mask_and_scale": True, "chunks": 16}:
        for path in rasters:
            scene.check_route(rioxarray.open_rasterio(path, **options))
    for options in {}, {"decode_coords": "all"}, {"mask_and_scale": False}:
        for path in "a.nc", "a.zarr":
            with xr.open_dataset(path, **options) as dataset:
                scene.check_route(dataset)


@pytest.mark.parametrize("seed", range(4))
def test_stackstac_and_odc_stac(seed):
    scene = Scene.draw(seed)._replace(scale=1, offset=0)
    item = scene.item()
    scene.check_route(odc.stac.load([item], chunks={}))
    for corners in "topleft", "center":
        stack = stackstac.stack([item.to_dict()], rescale=False, xy_coords=corners)
        scene.check_route(stack)
        scene.check_route(stack.median("time", keep_attrs=False))
        scene.check_route(stack.rio.write_crs(scene.crs).rio.write_transform())

    kx.write_labels(fit(stackstac.stack([item.to_dict()])).labels_[0], "a.zarr", n_clusters=3)
    reopened = xr.open_zarr("a.zarr", decode_coords="all")["labels"]
    assert reopened.rio.crs == scene.crs
    assert reopened.rio.transform(recalc=True).almost_equals(scene.transform, 1e-6)


def test_a_window_of_a_stack_keeps_its_corners():
    scene = Scene.draw(0)._replace(scale=1, offset=0)
    window = stackstac.stack([scene.item().to_dict()])[..., 3:, 5:]
    moved = scene.transform @ Affine.translation(5, 3)
    scene._replace(
        truth=scene.truth[3:, 5:], stored=scene.stored[:, 3:, 5:], transform=moved
    ).check_route(window)


def test_every_public_raster_can_be_fitted(kexp, data_dir):
    paths = [path for path in data_dir.rglob("*") if path.suffix.lower() in (".tif", ".nc")]
    assert paths
    for path in paths:
        summary = kexp.json("fit", path, "-k", 2, "--n-init", 1, "-o", "a.tif", "--overwrite")
        assert np.sum(read_tiff("a.tif") < 0) == summary["n_skipped"]
