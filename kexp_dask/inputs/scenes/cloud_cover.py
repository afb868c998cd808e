"""How much of a scene its cloud layer leaves out."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from kexp_dask.geo.window import Reach, Window, by_block
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import SHARE_COORDS
from kexp_dask.inputs.overlays.masking import Area
from kexp_dask.io.feature import CLEAR, CLOUD, FILL, SHADOW
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.storage.access import WithAccess

_KINDS = {"cloud": CLOUD, "shadow": SHADOW, "fill": FILL, "clear": CLEAR}
_OUTSIDE = max(_KINDS.values()) + 1


def with_cloud_shares(scenes: Sequence[Scene], cube: Cube, area: Area | None) -> Cube:
    """With lazy coordinates for the shares of all the scenes' pixels within the `area`."""
    if not (scenes := [scene for scene in scenes if scene.clouds]):
        return cube
    chunks = cube.array.data.chunks[1:]
    name, count = f"cloud-cover-{uuid.uuid4().hex}", WithAccess(_count)
    graph: dict[Any, Any] = {}
    for index, window, near in by_block(Reach.of(scenes, [s.footprint for s in scenes]), chunks):
        if near.items and (area is None or area.is_occupied[index]):
            inside = True if area is None else TaskRef((area.inside.name, *index))
            key = (f"counts-{name}", *index)
            graph[key] = Task(key, partial(count, near.items, window), inside)
    graph[name, 0] = Task((name, 0), _shares, *map(TaskRef, graph))
    needed: list[Any] = [] if area is None else [area.inside]
    layers = HighLevelGraph.from_collections(name, graph, needed)
    shares = da.Array(layers, name, ((len(_KINDS),),), meta=np.empty(0))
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


def _shares(*counts: np.ndarray) -> np.ndarray:
    total = sum(counts, np.zeros(len(_KINDS)))
    return total / max(total.sum(), 1)
