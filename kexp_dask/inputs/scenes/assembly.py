"""From rasters and products to a cube: their bands, their one grid, their clouds and the join."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kexp_dask._messages import INPUT, ArgumentError, listing
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import common_grid, covering_grid, overlap
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.features import labels_of, locate, usual_bands
from kexp_dask.inputs.overlays.masking import masked
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.scenes.acquisitions import Acquisition, loose_acquisitions
from kexp_dask.inputs.scenes.cloud_cover import with_cloud_shares
from kexp_dask.inputs.scenes.joining import features_of, joined
from kexp_dask.io.products.finding import products_in
from kexp_dask.io.products.product import LACKS
from kexp_dask.io.products.stac import from_items
from kexp_dask.io.read.formats import may_be_product
from kexp_dask.io.read.raster import Band
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.storage.locations import redact

_JOIN_ADVICE = "say how to join them: join='mosaic', 'median' or 'stack' (--join)"
# With more blank ground between scenes than this, one of them is most likely a mistake.
_MOST_SPARSENESS = 200


def open_rasters(paths: list[str], request: Request) -> Cube:
    is_open = request.variables is None
    found = [products_in(path) if is_open and may_be_product(path) else [] for path in paths]
    if all(found):
        return _cube(
            [Acquisition.of_product(each) for products in found for each in products], request
        )
    if any(found):
        loose = [redact(path) for path, products in zip(paths, found, strict=True) if not products]
        raise ValueError(f"Products cannot be read together with other files: {listing(loose)}.")
    acquisitions, recipe = loose_acquisitions(paths, request, request.join)
    # A model of joined scenes joins these too, unless they are the bands of one.
    fitted = request.recipe.join
    if (
        fitted
        and not request.join
        and request.sought
        and not request.sought.find(acquisitions[0].features)
    ):
        acquisitions, recipe = loose_acquisitions(paths, request, fitted)
    return _cube(acquisitions, request).noting(recipe)


def open_items(items: Any, request: Request) -> Cube:
    """From pystac's Item, ItemCollection, or a list of items."""
    products = []
    for item in [items] if hasattr(items, "assets") else items:
        base = item.get_self_href() or str(Path.cwd() / "item.json")
        products += from_items(item.to_dict(False, False), base, f"The item {item.id}")
    if not products:
        raise ArgumentError(f"{INPUT} holds no items.")
    return _cube(list(map(Acquisition.of_product, products)), request)


def _cube(acquisitions: Sequence[Acquisition], request: Request) -> Cube:
    join = request.recipe.join
    if len(acquisitions) > 1 and not join:
        raise ValueError(f"There are {len(acquisitions)} scenes, so {_JOIN_ADVICE}.")
    positions, recipe = request.pick(acquisitions[0].features, acquisitions[0].label)
    resolution = _resolution(acquisitions[0], request)
    scenes = [
        _scene(
            acquisition,
            _alike(acquisition, acquisitions[0], positions, request),
            resolution,
            request,
        )
        for acquisition in acquisitions
    ]
    _warn_of_products(acquisitions, scenes, request)
    if len(scenes) > 1 or join == "stack":
        grid = _grid_over(scenes, resolution)
        scenes = [replace(scene, grid=grid) for scene in scenes]
        cube = joined(scenes, str(join))
    else:
        scenes = [replace(scenes[0], grid=_sized(scenes[0].grid, resolution)).keeping_tiles()]
        values, valid = scenes[0].arrays()
        cube = Cube.on_grid(scenes[0].grid, values, features_of(scenes[0]), valid).decoded(request)
    area = None
    if request.mask is not None:
        cube, area = masked(cube, request.mask)
    return with_cloud_shares(cube, scenes, area).noting(request.asked | recipe)


def _resolution(acquisition: Acquisition, request: Request) -> Any:
    fitted = request.recipe.resolution
    if acquisition.product:
        return fitted or "finest"
    # A size from the fit may be in the units of another CRS.
    return request.resolution or (fitted if isinstance(fitted, str) else fitted and "finest")


def _alike(
    acquisition: Acquisition, first: Acquisition, positions: list[int], request: Request
) -> list[int]:
    """Where a scene has the bands that were chosen from the first."""
    if acquisition is first:
        return positions
    wanted = [first.features[position] for position in positions]
    found = locate(labels_of(wanted), labels_of(acquisition.features))
    is_described = all(each.description for each in (*wanted, *acquisition.features))
    if not found and not is_described:
        found = locate(
            [str(each.name) for each in wanted], [str(f.name) for f in acquisition.features]
        )
    has_more = len(usual_bands(acquisition.features)) > len(positions) and not acquisition.product
    if not found or (has_more and request.bands is None and request.sought is None):
        raise ValueError(
            f"{acquisition.label} has the bands {listing(labels_of(acquisition.features))}, but "
            f"{first.label} has {listing(labels_of(wanted))}. Choose some that all have with "
            "bands (--bands)."
        )
    return found


def _scene(
    acquisition: Acquisition, positions: list[int], resolution: Any, request: Request
) -> Scene:
    bands = acquisition.open(positions)
    if markers := request.markers(len(bands)):
        bands = [band.having(nodata=(each,)) for band, each in zip(bands, markers, strict=True)]
    is_masking = acquisition.product is not None and request.recipe.clouds != "keep"
    clouds = acquisition.product.open_cloud_layer() if acquisition.product and is_masking else None
    grid = _grid_of(bands, resolution)
    if clouds and grid.difference(clouds.band.file.grid):
        _check_placed([*bands, clouds.band])
    return Scene.of(bands, grid, label=acquisition.label, time=acquisition.time, clouds=clouds)


def _grid_of(bands: Sequence[Band], resolution: Any) -> Grid:
    """That of one of the files."""
    first, *others = dict.fromkeys(band.file for band in bands)
    odd = [(file, how) for file in others if (how := file.grid.difference(first.grid))]
    for file, difference in odd:
        whole = tuple(slice(0, size) for size in first.grid.shape)
        is_apart = overlap(first.grid.part(whole), file.grid) is None
        if resolution is None or is_apart:
            resample = "choose a grid with resolution='finest', 'coarsest' or a size (--resolution)"
            raise ValueError(
                f"{redact(file.path)} is not on the grid of {redact(first.path)}: {difference}. "
                + ("" if is_apart else f"If they are bands of one scene, {resample}. ")
                + f"If they are separate scenes, {_JOIN_ADVICE}."
            )
    if not odd:
        return first.grid
    _check_placed(bands)
    word: Any = "coarsest" if resolution == "coarsest" else "finest"
    return common_grid([file.grid for file in (first, *others)], word)


def _sized(grid: Grid, resolution: Any) -> Grid:
    if resolution is None or isinstance(resolution, str):
        return grid
    if grid.transform is None:
        raise ValueError("resolution needs a georeferenced input, to tell the size of its pixels")
    return common_grid([grid], resolution)


def _grid_over(scenes: Sequence[Scene], resolution: Any) -> Grid:
    grids = [scene.grid for scene in scenes]
    if any(grid.difference(grids[0]) for grid in grids):
        _check_placed([band for scene in scenes for band in scene.bands])
    grid = covering_grid(grids, resolution)
    sizes = [each.shape[0] * each.shape[1] for each in (grid, *grids)]
    if sizes[0] > max(_MOST_SPARSENESS * sum(sizes[1:]), 2**30):
        raise ValueError(
            "The scenes lie so far apart that one map of them would have {:,} x {:,} pixels, "
            "nearly all blank. Fit one, and predict the others.".format(*grid.shape)
        )
    return _sized(grid, resolution)


def _check_placed(bands: Sequence[Band]) -> None:
    has_crs = any(band.file.grid.crs for band in bands)
    for file in (band.file for band in bands):
        if file.grid.transform is None or (has_crs and not file.grid.crs):
            raise ValueError(
                f"{redact(file.path)} is not on the grid of the other files, and cannot be put on "
                f"it: it has no {'CRS' if file.grid.transform else 'transform'}."
            )


def _warn_of_products(
    acquisitions: Sequence[Acquisition], scenes: Sequence[Scene], request: Request
) -> None:
    is_chosen = request.bands is not None or request.sought is not None
    told: dict[str, list[str]] = {}
    for acquisition, scene in zip(acquisitions, scenes, strict=True):
        if acquisition.product is None:
            continue
        doubts = [each for each in acquisition.product.doubts if not (is_chosen and LACKS in each)]
        if scene.clouds is None and request.recipe.clouds != "keep":
            doubts.append("has no cloud layer, so any clouds in it become classes")
        for doubt in dict.fromkeys(doubts):
            told.setdefault(doubt, []).append(acquisition.label)
    for doubt, labels in told.items():
        warnings.warn(f"{'Each of ' * (len(labels) > 1)}{listing(labels)} {doubt}.", stacklevel=2)
