"""A synthetic satellite scene of any size."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from kexp_dask.estimators.validation import integer, number, seed_from

_NODATA = 0
_PIXEL_METRES, _WEST, _NORTH = 10.0, 400_000.0, 5_000_000.0
_UTM_33N = (
    'PROJCS["WGS 84 / UTM zone 33N",GEOGCS["WGS 84",DATUM["WGS_1984",'
    'SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433]],PROJECTION["Transverse_Mercator"],'
    'PARAMETER["latitude_of_origin",0],PARAMETER["central_meridian",15],'
    'PARAMETER["scale_factor",0.9996],PARAMETER["false_easting",500000],'
    'PARAMETER["false_northing",0],UNIT["metre",1],AUTHORITY["EPSG","32633"]]'
)
# Pixels are drawn in squares with seeds of their own, so values do not depend on the chunking.
_SQUARE = 256
_PATCH = 128  # one patch of land to each cell of this side
_GAMMA_SHAPE = 3.0


def make_scene(
    shape: tuple[int, int] = (2048, 2048),
    n_bands: int = 6,
    n_classes: int = 6,
    *,
    nodata_fraction: float = 0.05,
    chunks: int = 1024,
    random_state: Any = None,
) -> tuple[xr.DataArray, xr.DataArray]:
    """A lazy, georeferenced scene of skewed classes in contiguous patches, and its true labels.

    Parameters
    ----------
    shape : (height, width)
    n_bands, n_classes : int
    nodata_fraction : float
        The share of the scene, up to a half, that lies outside the swath, in one corner.
    chunks : int
        The side of a chunk. It does not affect the values.
    random_state : int or NumPy generator, optional

    Returns
    -------
    scene : uint16 DataArray (band, y, x), with nodata 0
    truth : int32 DataArray (y, x), with -1 for nodata

    Examples
    --------
    >>> scene, truth = make_scene((100_000, 100_000), n_bands=4, random_state=0)
    >>> scene[:, -8:, -8:].compute().shape
    (4, 8, 8)
    """
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be (height, width), got {shape!r}")
    height, width = (integer("each side of shape", side, 1) for side in shape)
    if number("nodata_fraction", nodata_fraction, 0) > 0.5:
        raise ValueError(f"nodata_fraction must be at most 0.5, got {nodata_fraction!r}")
    seed = seed_from(random_state)
    rng = np.random.default_rng(seed)
    size = integer("n_classes", n_classes, 1), integer("n_bands", n_bands, 1)
    land = _Land(
        seed,
        (height, width),
        nodata_fraction,
        modes=rng.uniform(2000, 6000, size),
        slopes=rng.uniform(60, 260, size) * rng.choice([1, -1], size, p=[0.7, 0.3]),
    )

    side = integer("chunks", chunks, 1)
    ys, xs = da.arange(height, chunks=side), da.arange(width, chunks=side)
    blockwise = partial(da.blockwise, align_arrays=False)
    axes = ys, "y", xs, "x"
    pixels = blockwise(
        land.pixels, "byx", *axes, new_axes={"b": n_bands}, meta=np.empty((0, 0, 0), np.uint16)
    )
    labels = blockwise(land.labels, "yx", *axes, meta=np.empty((0, 0), np.int32))
    coords = {
        "y": ("y", _NORTH - _PIXEL_METRES * (np.arange(height) + 0.5), {"units": "metre"}),
        "x": ("x", _WEST + _PIXEL_METRES * (np.arange(width) + 0.5), {"units": "metre"}),
        "spatial_ref": ((), 0, {"crs_wkt": _UTM_33N, "spatial_ref": _UTM_33N}),
    }
    bands = {"band": np.arange(1, n_bands + 1)}
    scene = xr.DataArray(pixels, coords | bands, ("band", "y", "x"), "scene", {"nodata": _NODATA})
    return scene, xr.DataArray(labels, coords, ("y", "x"), "truth")


@dataclass(frozen=True)
class _Land:
    seed: int
    shape: tuple[int, int]
    nodata_fraction: float
    modes: np.ndarray  # (classes, bands)
    slopes: np.ndarray  # the scale of each gamma distribution; negative for a left skew

    def labels(self, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        """Each pixel has the class of the nearest site; each cell has one site."""
        nearest = np.full((len(ys), len(xs)), np.inf)
        labels = np.empty(nearest.shape, np.int32)
        for row, column in itertools.product(_cells(ys, _PATCH, 1), _cells(xs, _PATCH, 1)):
            rng = np.random.default_rng([self.seed, 0, row + 1, column + 1])
            y, x = (np.array([row, column]) + rng.random(2)) * _PATCH
            near = (
                _within(ys, row - 1, row + 2, _PATCH),
                _within(xs, column - 1, column + 2, _PATCH),
            )
            distance = np.add.outer((ys[near[0]] - y) ** 2, (xs[near[1]] - x) ** 2)
            labels[near][distance < nearest[near]] = rng.integers(len(self.modes))
            nearest[near] = np.minimum(nearest[near], distance)
        corner = np.add.outer((ys + 0.5) / self.shape[0], (xs + 0.5) / self.shape[1])
        labels[corner < np.sqrt(2 * self.nodata_fraction)] = -1
        return labels

    def pixels(self, ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
        labels = self.labels(ys, xs)
        n_bands = self.modes.shape[1]
        pixels = np.empty((n_bands, *labels.shape), np.uint16)
        for row, column in itertools.product(_cells(ys, _SQUARE), _cells(xs, _SQUARE)):
            rng = np.random.default_rng([self.seed, 1, row, column])
            noise = rng.standard_gamma(_GAMMA_SHAPE, (n_bands, _SQUARE, _SQUARE), np.float32)
            down, across = (
                _within(ys, row, row + 1, _SQUARE),
                _within(xs, column, column + 1, _SQUARE),
            )
            noise = noise[:, _in_square(ys[down]), _in_square(xs[across])] - (_GAMMA_SHAPE - 1)
            classes = labels[down, across]
            values = self.modes.T[:, classes] + self.slopes.T[:, classes] * noise
            pixels[:, down, across] = np.where(classes < 0, _NODATA, values.clip(1, 65535))
        return pixels


def _cells(positions: np.ndarray, side: int, margin: int = 0) -> range:
    return range(positions[0] // side - margin, positions[-1] // side + 1 + margin)


def _within(positions: np.ndarray, first_cell: int, end_cell: int, side: int) -> slice:
    return slice(*np.searchsorted(positions, [first_cell * side, end_cell * side]))


def _in_square(positions: np.ndarray) -> slice:
    return slice(positions[0] % _SQUARE, positions[-1] % _SQUARE + 1)
