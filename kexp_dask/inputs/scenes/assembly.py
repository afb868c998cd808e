"""From rasters and products to a cube: their bands, their one grid, their clouds and the join."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kexp_dask._messages import INPUT, ArgumentError, arg, listing, warn
from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import overlap
from kexp_dask.inputs.choosing import Choice, choose
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.derived import embeddings
from kexp_dask.inputs.derived.indices import Output
from kexp_dask.inputs.finishing import finished
from kexp_dask.inputs.metadata.features import labels_of, locate, usual_bands
from kexp_dask.inputs.metadata.missing import for_each_band
from kexp_dask.inputs.metadata.spectrum import alike_among, told_apart, warn_of_units
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import Grouping
from kexp_dask.inputs.scenes.acquisitions import Acquisition, loose_acquisitions
from kexp_dask.inputs.scenes.cloud_cover import with_cloud_shares
from kexp_dask.inputs.scenes.file_names import iso_day_in
from kexp_dask.inputs.scenes.grouping import PATTERN_ADVICE
from kexp_dask.inputs.scenes.joining import features_of, joined
from kexp_dask.inputs.scenes.target_grid import (
    JOIN_ADVICE,
    check_placed,
    grid_of_bands,
    grid_over,
    sized,
)
from kexp_dask.io.products.finding import products_in
from kexp_dask.io.products.product import LACKS, Product, open_ahead
from kexp_dask.io.products.stac import from_items
from kexp_dask.io.read.formats import may_be_product
from kexp_dask.io.read.raster import Band
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.storage.locations import absolute, pure_path, redact


def open_rasters(paths: list[str], request: Request) -> Cube:
    is_open = request.variables is None
    found = [products_in(path) if is_open and may_be_product(path) else [] for path in paths]
    if any(found):
        loose = [path for path, products in zip(paths, found, strict=True) if not products]
        acquisitions = [Acquisition.of_product(each) for products in found for each in products]
        _refuse_own_files(loose, [each for products in found for each in products])
        return _cube(
            acquisitions, request, Acquisition.of_layers(loose, request) if loose else None
        )
    acquisitions, recipe = loose_acquisitions(paths, request)
    return _cube(acquisitions, request).noting(recipe)


def _refuse_own_files(paths: Sequence[str], products: Sequence[Product]) -> None:
    """As a wildcard gives them. They would be features a second time, as counts."""
    for product in products:
        own = set(map(absolute, product.locations))
        if twice := [pure_path(path).name for path in paths if absolute(path) in own]:
            raise ArgumentError(
                f"{product.title} is given together with its own {listing(twice)}. Give only its "
                f"folder or its metadata, and choose among its bands with {arg('bands')}."
            )


def open_items(items: Any, request: Request) -> Cube:
    """From pystac's Item, ItemCollection, or a list of items."""
    products = []
    for item in [items] if hasattr(items, "assets") else items:
        base = item.get_self_href() or str(Path.cwd() / "item.json")
        products += from_items(item.to_dict(False, False), base, f"The item {item.id}")
    if not products:
        raise ArgumentError(f"{INPUT} holds no items.")
    return _cube(list(map(Acquisition.of_product, products)), request)


def _cube(
    acquisitions: Sequence[Acquisition], request: Request, layers: Acquisition | None = None
) -> Cube:
    """`layers` are further bands, which hold for every date."""
    first, join = acquisitions[0], request.recipe.join
    if len(acquisitions) > 1 and not join:
        raise ValueError(f"There are {len(acquisitions)} scenes, so {JOIN_ADVICE}.")
    choice = _choice(first, layers, request)
    nodata = request.early_nodata(bool(choice.outputs or layers))
    markers = dict(
        zip(choice.positions, for_each_band(nodata, len(choice.positions)), strict=False)
    )
    own = [position for position in choice.positions if position < len(first.features)]
    resolution, own_markers = _resolution(first, request), list(map(markers.get, own))
    chosen = [(each, _alike(each, first, own, request)) for each in acquisitions]
    open_ahead(((each.product, found) for each, found in chosen), request.recipe.clouds != "keep")
    scenes = [_scene(each, found, own_markers, resolution, request) for each, found in chosen]
    _warn_of_products(acquisitions, scenes, request)
    verdict = _are_embeddings(scenes[0], request)
    scenes = [
        each.decoded_by(embeddings.decoded) if verdict.embeddings else each for each in scenes
    ]
    is_joined = len(scenes) > 1 or join == "stack"
    grid = grid_over(scenes, resolution) if is_joined else sized(scenes[0].grid, resolution)
    scenes = [replace(scene, grid=grid) for scene in scenes]
    if is_joined:
        cube = joined(scenes, str(join))
    else:
        scenes = [scenes[0].keeping_tiles()]
        cube = _cube_of(scenes[0])
    if layers and (others := [position for position in choice.positions if position not in own]):
        positions = [position - len(first.features) for position in others]
        bands = _opened(layers, positions, list(map(markers.get, others)))
        cube = cube.beside(_cube_of(_laid_over(bands, scenes[0]), cube.array.data.chunksize[1:]))
    unit = _unit_of(grid) if isinstance(request.asked.resolution, float) else None
    recipe = request.asked | verdict | Recipe(nodata=nodata, resolution_unit=unit)
    recipe |= Recipe(days=_days(acquisitions, join))
    grouping = _grouping(acquisitions, scenes)
    cube = replace(cube, marked=nodata, recipe=recipe, grouping=grouping)
    return finished(cube.as_chosen(choice), request, partial(with_cloud_shares, scenes))


def _days(acquisitions: Sequence[Acquisition], join: str | None) -> tuple[tuple[str, str], ...]:
    """The day for which each label in a stack of loose files stands."""
    days = {a.date or a.label: iso_day_in(a.files[0]) or "" for a in acquisitions if a.files}
    is_known = join == "stack" and all(days.values()) and len(set(days.values())) == len(days)
    return tuple(days.items()) if is_known else ()


def _grouping(acquisitions: Sequence[Acquisition], scenes: Sequence[Scene]) -> Grouping | None:
    if sum(len(each.files) for each in acquisitions) < 2:
        return None
    bands = labels_of([band.feature for band in scenes[0].bands])
    n_masked = sum(scene.clouds is not None for scene in scenes)
    return Grouping({each.label: each.files for each in acquisitions}, bands, n_masked)


def _choice(first: Acquisition, layers: Acquisition | None, request: Request) -> Choice:
    if layers is None:
        return choose(first.features, request, first.label)
    features = [*first.features, *layers.features]
    if twice := {each.name for each in first.features} & {each.name for each in layers.features}:
        raise ValueError(f"{first.label} has a band {listing(sorted(twice))} too: rename the file.")
    choice = choose(features, request, f"{first.label} with {layers.label}")
    if min(choice.positions) >= len(first.features):
        raise ValueError(f"No band of {first.label} is chosen: give {layers.label} without it.")
    names = [str(features[position].name) for position in choice.positions]
    return choice._replace(outputs=choice.outputs or tuple(Output(n, (n,)) for n in names))


def _opened(source: Acquisition, positions: list[int], markers: list[float | None]) -> list[Band]:
    pairs = zip(source.open(positions), markers, strict=True)
    return [band if marker is None else band.having(nodata=(marker,)) for band, marker in pairs]


def _are_embeddings(scene: Scene, request: Request) -> Recipe:
    if scene.dtype != np.int8:
        return Recipe()
    return embeddings.verdict(scene.arrays()[0], 0, features_of(scene), request.fitted)


def _cube_of(scene: Scene, sides: Sequence[int] = ()) -> Cube:
    values, valid = scene.arrays(sides)
    return Cube.on_grid(scene.grid, values, features_of(scene), valid)


def _laid_over(bands: list[Band], scene: Scene) -> Scene:
    whole = scene.grid.part(tuple(slice(0, size) for size in scene.grid.shape))
    for band in bands:
        if band.file.grid.difference(scene.grid):
            check_placed([*scene.bands, band])
        if overlap(whole, band.file.grid) is None:
            raise ValueError(f"{redact(band.file.path)} does not meet {scene.label}.")
    return Scene.of(bands, scene.grid).keeping_tiles()


def _resolution(acquisition: Acquisition, request: Request) -> Any:
    fitted = request.recipe.resolution
    if acquisition.product:
        return fitted or "finest"
    if request.resolution or not isinstance(fitted, float):
        return fitted
    if request.fitted.resolution_unit == _unit_of(acquisition.bands[0].file.grid):
        return fitted
    warn(
        f"The model's pixel size, {fitted:g}, may be in the units of another CRS, so {INPUT} keeps "
        f"its own. To resample it, give {arg('resolution')}."
    )
    return "finest"


def _unit_of(grid: Grid) -> str:
    axes = grid.projection.axis_info if grid.crs else ()
    return str(axes[0].unit_name) if axes else "unknown"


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
    found = alike_among(wanted, acquisition.features, found)
    has_more = len(usual_bands(acquisition.features)) > len(positions) and not acquisition.product
    if not found or (has_more and request.bands is None and request.sought is None):
        usual = [acquisition.features[n] for n in usual_bands(acquisition.features)]
        raise ArgumentError(
            f"{acquisition.label} has the bands {listing(told_apart(usual))}, but {first.label} "
            f"has {listing(told_apart(wanted))}. Choose some that all have with {arg('bands')}."
            + f" If the files were grouped wrongly: {PATTERN_ADVICE}"
            * bool(first.files)
        )
    theirs = [acquisition.features[position] for position in found]
    warn_of_units(wanted, theirs, "The scenes")
    return found


def _scene(
    acquisition: Acquisition,
    positions: list[int],
    markers: list[float | None],
    resolution: Any,
    request: Request,
) -> Scene:
    bands = _opened(acquisition, positions, markers)
    clouds = None if request.recipe.clouds == "keep" else acquisition.open_cloud_layer(positions)
    grid = grid_of_bands(bands, resolution)
    if clouds and grid.difference(clouds.band.file.grid):
        check_placed([*bands, clouds.band])
    label = acquisition.date or acquisition.label
    return Scene.of(bands, grid, label=label, time=acquisition.time, clouds=clouds)


def _warn_of_products(
    acquisitions: Sequence[Acquisition], scenes: Sequence[Scene], request: Request
) -> None:
    is_chosen = request.bands is not None or request.sought is not None
    told: dict[str, list[str]] = {}
    for acquisition, scene in zip(acquisitions, scenes, strict=True):
        doubts = list(acquisition.product.doubts if acquisition.product else ())
        doubts = [each for each in doubts if not (is_chosen and LACKS in each)]
        is_expected = acquisition.product or any(each.clouds for each in scenes)
        if scene.clouds is None and is_expected and request.recipe.clouds != "keep":
            doubts.append("has no cloud layer, so any clouds in it become classes")
        for doubt in dict.fromkeys(doubts):
            told.setdefault(doubt, []).append(acquisition.label)
    for doubt, labels in told.items():
        warnings.warn(f"{'Each of ' * (len(labels) > 1)}{listing(labels)} {doubt}.", stacklevel=2)
