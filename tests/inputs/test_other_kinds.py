"""A sound file that cannot be the input is named for what it is."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import scipy.io
import shapely

import kexp_dask as kx
from tests.products.deliveries import counts, save_json, stac_item, write

FRAME = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]})


def holding(content):
    return lambda path: Path(path).write_bytes(content)


def vectors(path):
    points = shapely.to_wkb(shapely.points([[10, 50], [11, 51]]))
    driver = {".kml": "KML", ".gdb": "OpenFileGDB"}.get(Path(path).suffix)
    facts = {"driver": driver, "geometry_type": "Point", "crs": "EPSG:4326"}
    pyogrio.raw.write(path, points, [np.ones(2)], ["t"], **facts)


def zipped(path, inner="a.shp"):
    Path("shapes").mkdir()
    vectors(f"shapes/{inner}")
    shutil.make_archive(path.removesuffix(".zip"), "zip", "shapes")


HDF4 = holding(b"\x0e\x03\x13\x01" + bytes(300))
PAGE = holding(b"<!DOCTYPE html>\n<html><body>Log in</body></html>")
KINDS = [
    *((f"a.{suffix}", HDF4, "HDF4.*Convert") for suffix in ("hdf", "h5", "nc", "tif")),
    *((f"a.{suffix}", PAGE, "web page.*Log in") for suffix in ("tif", "nc", "parquet", "xlsx")),
    *((f"a.{suffix}", vectors, "vector file.*--mask") for suffix in ("gpkg", "shp", "geojson")),
    *((f"a.{suffix}", vectors, "vector file.*--mask") for suffix in ("kml", "fgb")),
    ("a.gdb", vectors, "vector file.*--mask"),
    ("a.zip", zipped, "vector file.*--mask"),
    ("b.zip", lambda path: zipped(path, "a.gdb"), "vector file.*--mask"),
    ("a.mat", lambda path: scipy.io.savemat(path, {"a": np.ones(3)}), "MATLAB"),
    ("a.feather", FRAME.to_feather, "Feather"),
    ("a.pkl", holding(pickle.dumps([1])), "pickle"),
    ("a.xlsx", holding(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)), "password"),
    ("a.npy", holding(b"version https://git-lfs.github.com/spec/v1\n"), "git lfs pull"),
    ("a.nc.gz", holding(gzip.compress(b"CDF\x01" + bytes(99))), "gzip.*Unpack"),
    ("a.nc", lambda path: write(path, counts(0)), r"TIFF.*\.tif"),
    ("a.bin", FRAME.to_parquet, r"Parquet.*\.parquet"),
    ("a.data", holding(b"5.1,3.5,setosa\n4.9,3.0,setosa\n"), r"is text.*\.csv"),
    ("a.xml", holding(b'<?xml version="1.0"?><Tile/>'), "is XML"),
    ("a.json", holding(json.dumps([{"a": 1}]).encode()), "is not a STAC item"),
]


@pytest.mark.parametrize(("name", "make", "told"), KINDS, ids=[f"{k[0]} {k[2]}" for k in KINDS])
def test_it_is_told_what_it_is_and_what_to_do(name, make, told):
    make(name)
    with pytest.raises((OSError, ValueError), match=f"{name}.*{told}") as caught:
        kx.open_data(name)
    assert "damaged" not in str(caught.value)


def test_on_a_server_too(server):
    HDF4("a.hdf")
    vectors("a.gpkg")
    for name, told in ("a.hdf", "HDF4"), ("a.gpkg", "vector file"):
        with pytest.raises(OSError, match=told):
            kx.open_data(f"{server.url}/{name}")


def test_a_picture_as_a_band_of_an_item():
    shutil.copy(Path(__file__).parents[2] / "docs/images/clusters.png", "a.tif")
    with pytest.raises(OSError, match="neither GeoTIFF nor JPEG 2000") as caught:
        kx.open_data(save_json("a.json", stac_item("a", {"data": "a.tif"})))
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("first", ["msid", "FEA1", "LASF", "MATLAB 1"])
def test_a_header_that_begins_like_a_signature_keeps_its_own_error(first):
    Path("a.csv").write_text(f"{first},b\n1,2\n3,4\n5,6,7\n")
    with pytest.raises(ValueError, match="line 4"):
        kx.open_data("a.csv").compute()
