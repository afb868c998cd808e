from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kexp_dask as kx
from tests.inputs.scenes import TRUTH
from tests.io.scenes import TRANSFORM, on_grid, read_tiff

LABELS = on_grid(TRUTH, ("y", "x"), (16, 20))
KEPT = np.indices(TRUTH.shape)[0] < 12
READERS = {
    "a.tif": lambda path: read_tiff(path)[0],
    "a.zarr": lambda path: xr.open_zarr(path)["labels"],
    "a.npy": np.load,
}


def through_a_file(labels):
    kx.write_labels(labels.where(KEPT, -1), "first.tif", n_clusters=3)
    return kx.open_data("first.tif")


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize(
    "mask",
    [
        lambda labels: labels.where(KEPT),
        lambda labels: np.ma.array(labels.values.astype("u1"), mask=~KEPT),
        lambda labels: da.ma.masked_array(labels.data, ~KEPT),
        lambda labels: labels.assign_coords(valid_mask=(("y", "x"), KEPT)),
        through_a_file,
    ],
)
def test_masked_labels_are_missing_and_never_class_0(name, mask):
    kx.write_labels(mask(LABELS), name, n_clusters=3)
    assert_array_equal(READERS[name](name), np.where(KEPT, TRUTH, -1))


@pytest.mark.parametrize("wrong", [LABELS + 1, LABELS - 2, LABELS / 2])
def test_what_is_no_class_is_refused(wrong):
    with pytest.raises(ValueError, match="whole numbers from 0 to 2"):
        kx.write_labels(wrong, "a.tif", n_clusters=3)
    assert not list(Path().iterdir())


def test_coordinates_of_objects_do_not_stop_the_write():
    stac = {"proj:shape": np.array({60}, object), "id": np.array("S2", object), "none": None}
    kx.write_labels(LABELS.assign_coords(stac), "a.zarr", n_clusters=3)
    assert xr.open_zarr("a.zarr")["labels"]["id"] == "S2"
    kx.write_labels(LABELS.stack(pixel=["y", "x"]), "b.zarr", n_clusters=3)
    assert_array_equal(xr.open_zarr("b.zarr")["labels"], TRUTH.ravel())


@pytest.mark.parametrize("name", ["a.zarr", "a.npy"])
@pytest.mark.parametrize("wrap", [lambda rows: rows, xr.DataArray])
def test_chunks_of_unknown_length(name, wrap):
    rows = da.from_array(TRUTH.ravel(), 100)
    kx.write_labels(wrap(rows[rows > 0]), name, n_clusters=3)
    assert_array_equal(READERS[name](name), TRUTH[TRUTH > 0])


def test_labels_that_rioxarray_has_clipped():
    ring = [TRANSFORM @ corner for corner in [(0, 0), (36, 0), (36, 12), (0, 12), (0, 0)]]
    clipped = LABELS.astype("i4").rio.clip([{"type": "Polygon", "coordinates": [ring]}], drop=False)
    kx.write_labels(clipped, "a.tif", n_clusters=3)
    assert_array_equal(read_tiff("a.tif")[0], np.where(KEPT, TRUTH, -1))
