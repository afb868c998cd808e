"""A sheet of numbered pieces of a scene, by which to label some places."""

import math
from typing import TYPE_CHECKING, Any

import dask
import numpy as np

from kexp_dask.inputs.bands import Bands
from kexp_dask.inputs.convert import as_input
from kexp_dask.inputs.overlays.known import axes_of_rows
from kexp_dask.inputs.rows import Input, physical
from kexp_dask.io.vectors.fields import PLACE
from kexp_dask.plot.canvas import literal, matplotlib, new_figure
from kexp_dask.plot.pictures import Rgb, chosen_bands, stretched, title_of, usual_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REACH, _MOST_CHIPS, _INCHES = 20, 120, 2.2


def places(X: Any, places: Any, *, rgb: Rgb = None) -> "Figure":
    """The 41 × 41 pixels around each of the first 120 places, whose own pixel is marked.

    Parameters
    ----------
    X : array, DataArray, Dataset or path
    places : DataFrame
        As `suggest` gives: with `row` and `column`, and perhaps the number of each `place`.
    rgb : three bands, or one for grey, optional
    """
    data, shown = as_input(X), places.iloc[:_MOST_CHIPS]
    if data.grid is None:
        raise ValueError("X is a table, so there is no picture of its rows.")
    rows, columns = (np.asarray(shown[key], int) for key in ("row", "column"))
    height, width = data.grid.shape
    if not len(shown) or ((rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)).any():
        raise ValueError(f"places must be one or more of the {height} × {width} pixels of X.")
    chips, bands = _chips(data, rows, columns), Bands.of(data)
    coverage = np.isfinite(chips).sum(axis=(0, 1, 2))
    chosen = usual_bands(bands, coverage) if rgb is None else chosen_bands(bands, rgb)
    pictures = np.broadcast_to(stretched(chips[..., chosen]), (*chips.shape[:-1], 3))
    if data.grid.is_upside_down:
        pictures = pictures[:, ::-1]

    across = min(len(shown), max(math.ceil(math.sqrt(len(shown))), 5))
    down = math.ceil(len(shown) / across)
    figure = new_figure(_INCHES * max(across, 3), (_INCHES + 0.25) * down + 0.4)
    axes = figure.subplots(down, across, squeeze=False).ravel()
    numbers = shown[PLACE] if PLACE in shown else range(1, len(shown) + 1)
    for ax, picture, number in zip(axes, pictures, numbers, strict=False):
        is_there = np.isfinite(picture).all(axis=-1)
        ax.imshow(np.dstack([np.nan_to_num(picture), is_there]), interpolation="nearest")
        for color, reach in ("black", 1.5), ("yellow", 1.1):
            corner, side = (_REACH - reach,) * 2, 2 * reach
            ax.add_patch(matplotlib("patches").Rectangle(corner, side, side, fill=False, ec=color))
        ax.set_title(literal(number), pad=3)
    for ax in axes:
        ax.set_axis_off()
    some = f"; the first {len(shown)} of {len(places)}" * (len(shown) < len(places))
    figure.suptitle(literal(f"{title_of(bands, chosen)}. Label the marked pixel{some}"))
    return figure


def _chips(data: Input, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(places, y, x, features), with NaN where missing. Each chunk is read once."""
    source, axes, side = data.source(), axes_of_rows(data), 2 * _REACH + 1
    starts = np.column_stack([rows, columns]) - _REACH

    def around(array: Any, start: np.ndarray) -> Any:
        spans = {axis: slice(max(at, 0), at + side) for axis, at in zip(axes, start, strict=True)}
        part = array[tuple(spans.get(axis, 0) for axis in range(data.layout.ndim))]
        # A view would keep its whole chunk in memory.
        return (part if axes[0] < axes[1] else part.swapaxes(0, 1)).map_blocks(lambda b: b.copy())

    wanted = [
        [
            None if array is None else around(array, start)
            for array in (source.values, source.usable)
        ]
        for start in starts
    ]
    chips = np.full((len(starts), side, side, data.n_features), np.nan, np.float32)
    for chip, start, (stored, usable) in zip(chips, starts, dask.compute(*wanted), strict=True):
        values = physical(stored, data.encoding, 2, chips.dtype)
        if usable is not None:
            values[~np.asarray(usable, bool)] = np.nan
        top, left = np.maximum(-start, 0)
        chip[top : top + len(values), left : left + values.shape[1]] = values
    return chips
