"""The last steps of a recipe, which are the same for a cube from anywhere."""

from collections.abc import Callable

import numpy as np

from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.overlays.masking import Area, cropped, masked
from kexp_dask.inputs.request import Request


def finished(
    cube: Cube, request: Request, measure: Callable[[Cube, Area | None], Cube] | None = None
) -> Cube:
    """With its indices, within its masks, and decoded. `measure` sees it before it is cropped."""
    cube, area = cube.with_outputs(), None
    if request.has_area:
        cube, area = masked(cube, request.mask, request.exclude)
    cube = measure(cube, area) if measure else cube
    cube = cropped(cube, area) if area and request.crop else cube
    return cube.with_gaps_as_nan(np.dtype(np.float32)) if request.decode else cube
