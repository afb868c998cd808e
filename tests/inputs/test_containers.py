import shutil
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import TRUTH, fit, mapped, stripes
from tests.io.scenes import CRS, TRANSFORM, on_grid, write_tiff

RED, NIR = stripes(2)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_groups_take_their_coordinates_from_above(name):
    scene = on_grid(stripes(2)).assign_coords(band=["red", "nir"]).to_dataset("band")
    inner = xr.Dataset({key: (each.dims, each.values) for key, each in scene.items()})
    tree = {
        "/": scene.coords.to_dataset(),
        "PRODUCT": inner,
        "SUPPORT": xr.Dataset({"t": ("n", [1])}),
    }
    tree = xr.DataTree.from_dict(tree)
    tree.to_netcdf(name) if name == "a.nc" else tree.to_zarr(name, consolidated=False)
    with pytest.raises(ValueError, match=r"PRODUCT/nir \(y: 30, x: 36\).*SUPPORT/t"):
        kx.open_data(name)
    written = mapped(kx.open_data(name, variables=["/PRODUCT/red", "nir"]))
    assert (written.crs, written.transform) == (CRS, TRANSFORM)
    assert_array_equal(written.read(1), TRUTH)


def test_hdf5_by_variables_and_by_gdals_names(kexp):
    with h5py.File("a.h5", "w") as file:
        file["grid/red"], file["grid/nir"], file["grid/times"] = RED, NIR, np.arange(3)
        file["grid/red"].attrs["_FillValue"] = RED[0, 0]
    assert "grid/nir (30, 36)" in kexp.error("fit", "a.h5")
    with rasterio.open("a.h5") as container:
        inner = container.subdatasets
    for arguments in inner, ("a.h5", "--variables", "nir,red"):
        summary = kexp.json("fit", *arguments, "-k", 3)
        assert summary["features"] == ["grid/nir", "grid/red"]
        assert summary["n_skipped"] == np.sum(RED[0, 0] == RED)
    assert "the input" in kexp.error("fit", inner[0], "--model", "a.h5", "--overwrite")


def test_a_netcdf_subdataset_is_its_variable():
    xr.Dataset({"a": on_grid(RED, ("y", "x")), "b": ("n", [1])}).to_netcdf("a.nc")
    assert mapped('NETCDF:"a.nc":a').transform == TRANSFORM


def test_rasters_in_a_geopackage():
    for table, values in ("red", RED), ("nir", NIR):
        options = {"raster_table": table, "append_subdataset": "yes", "dtype": "uint16"}
        with rasterio.open("a.gpkg", "w", "GPKG", 36, 30, 1, CRS, TRANSFORM, **options) as file:
            file.write(values, 1)
    with pytest.raises(ValueError, match=r"several rasters.*red, nir"):
        kx.open_data("a.gpkg")
    assert_array_equal(kx.open_data("a.gpkg", variables=["nir", "red"]), [NIR, RED])


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_rasters_in_an_archive(form, tmp_path, monkeypatch):
    (tmp_path / "scene").mkdir()
    write_tiff("scene/s_B4.tif", RED[None])
    write_tiff("scene/s_B5.tif", NIR[None])
    archive = shutil.make_archive("a", form, base_dir="scene").rpartition("/")[2]
    with pytest.raises(ValueError, match=r"several rasters.*scene/s_B4.tif"):
        kx.open_data(archive)
    model = fit(kx.open_data(archive, variables=["s_B4.tif", "s_B5.tif"]))
    assert model.feature_names_in_.tolist() == ["B4", "B5"]
    assert_array_equal(model.predict(archive), TRUTH)
    lazy = kx.open_data(f"/vsi{form[-3:]}/{archive}/scene/s_B5.tif")
    monkeypatch.chdir("scene")
    assert_array_equal(lazy[0], NIR)


def test_a_sound_archive_without_rasters_is_not_called_damaged():
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("notes.txt", "nothing")
    with pytest.raises(ValueError, match=r"a\.zip holds no raster"):
        kx.open_data("a.zip")
