"""How much of a scene its cloud layer leaves out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks

from kexp_dask.geo.window import Window
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import SHARE_COORDS
from kexp_dask.inputs.overlays.masking import Area
from kexp_dask.io.read.scene import CLEAR, CLOUD, FILL, SHADOW, Scene
from kexp_dask.io.storage.access import WithAccess

_KINDS = {"cloud": CLOUD, "shadow": SHADOW, "fill": FILL, "clear": CLEAR}
_OUTSIDE = max(_KINDS.values()) + 1


def with_cloud_shares(scenes: Sequence[Scene], cube: Cube, area: Area | None) -> Cube:
    """With lazy coordinates for the shares of all the scenes' pixels within the `area`."""
    if not (scenes := [scene for scene in scenes if scene.clouds]):
        return cube
    chunks = cube.array.data.chunks[1:]
    count = dask.delayed(WithAccess(partial(_count, scenes)))
    blocks = None if area is None else area.inside.to_delayed()
    counts = [
        count(window, True if blocks is None else blocks[index])
        for index, window in zip(
            np.ndindex(*map(len, chunks)), slices_from_chunks(chunks), strict=True
        )
        if area is None or area.is_occupied[index]
    ]
    shares = da.from_delayed(dask.delayed(_shares)(counts), (len(_KINDS),), np.float64)
    coords = {
        SHARE_COORDS[kind]: ((), shares[n]) for n, kind in enumerate(_KINDS) if kind != "clear"
    }
    return replace(cube, array=cube.array.assign_coords(coords))


def _count(scenes: Sequence[Scene], window: Window, inside: np.ndarray | bool) -> np.ndarray:
    counts = np.zeros(len(_KINDS), np.int64)
    for scene in scenes:
        if scene.meets(window):
            sky = scene.sky(window, _OUTSIDE)
            counts += [np.count_nonzero((sky == kind) & inside) for kind in _KINDS.values()]
    return counts


def _shares(counts: Sequence[np.ndarray]) -> np.ndarray:
    total = np.sum(counts, axis=0)
    return total / max(total.sum(), 1)
