"""Arrays, Zarr and tables need none of the extras."""

import subprocess
import sys

SCRIPT = """
import sys
extras = "rasterio rioxarray PIL shapely pyogrio matplotlib netCDF4 h5netcdf h5py s3fs bokeh"
sys.modules.update(dict.fromkeys(extras.split()))

import numpy as np, pandas as pd, xarray as xr
import kexp_dask as kx
from kexp_dask.cli.app import app

[getattr(kx, name) for name in kx.__all__]
truth = np.arange(20)[:, None] // 10 * np.ones(12, int)
values = 1 + np.random.default_rng(0).random((2, 20, 12)) + [truth * 9, truth * 0]
cube = xr.DataArray(values, {"band": ["red", "nir"]}, ("band", "y", "x"), name="scene")
cube.to_zarr("scene.zarr")
pd.DataFrame(values.reshape(2, -1).T, columns=["a", "b"]).to_csv("rows.csv", index=False)
scene = kx.open_data("scene.zarr", bands=["red", "ndvi"], decode=True, mask=truth >= 0)
assert kx.metrics.assess(kx.fit(scene, 2).labels_, truth).accuracy == 1
for words in "fit scene.zarr -k2 -o a.zarr", "fit rows.csv -k2 -o a.csv", "info scene.zarr":
    assert not app(words.split(), standalone_mode=False)
"""


def test_a_plain_install_fits_and_scores(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert {"a.zarr", "a.csv"} <= {each.name for each in tmp_path.iterdir()}
