"""The scenes that products or loose rasters hold, before any band is chosen."""

import datetime
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from kexp_dask._messages import arg, listing, warn
from kexp_dask.inputs.arrays.variables import full_name
from kexp_dask.inputs.metadata import features
from kexp_dask.inputs.metadata.missing import warn_of_lost_mask
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import check_numeric
from kexp_dask.inputs.scenes.file_names import (
    day_in,
    names_of_files,
    stated,
    undated,
    without_dates,
)
from kexp_dask.inputs.scenes.grouping import Group, grouped, seem_one_scene
from kexp_dask.inputs.scenes.loose_files import LooseFile, loose_files, shown_name
from kexp_dask.io.feature import ALPHA, DOUBTFUL_ALPHA, Feature
from kexp_dask.io.products.finding import metadata_beside
from kexp_dask.io.products.product import Product
from kexp_dask.io.products.quality import QUALITY_LAYERS
from kexp_dask.io.read.raster import Band, bands_of, named_after_files
from kexp_dask.io.read.scene import CloudLayer
from kexp_dask.io.read.subdatasets import rasters_inside
from kexp_dask.io.storage.locations import pure_path, redact


@dataclass(frozen=True)
class Acquisition:
    """One scene: loose bands, or a product whose images are opened as they are chosen."""

    label: str
    features: list[Feature]
    bands: Sequence[Band] = ()
    product: Product | None = None
    date: str = ""  # a label that it shares with the other tiles of its date
    files: tuple[str, ...] = ()  # if they are loose, as they may be shown
    cloud_band: tuple[int, str] | None = None  # its position, and its key in QUALITY_LAYERS

    @classmethod
    def of_product(cls, product: Product) -> "Acquisition":
        if not product.assets:
            raise ValueError(f"{product.title} has no images to read.")
        return cls(product.title, [each.feature for each in product.assets], product=product)

    @classmethod
    def of_group(cls, group: Group, names: Sequence[str], request: Request) -> "Acquisition":
        """`names` are for its files and then its layers. Without one, bands keep their numbers."""
        files = [*group.files, *group.layers]
        bands: list[Band] = []
        clouds: list[tuple[int, str]] = []
        for file, name in zip(files, names, strict=True):
            clouds += [(len(bands) + position, key) for position, key in file.cloud_bands.items()]
            name = file.stated_band or name
            bands += named_after_files([file.bands], [name]) if name else file.bands
        is_several = len({key for _, key in clouds}) < len(clouds)
        if clouds and (is_several or len({day_in(file.name) for file in files} - {None}) > 1):
            warn(
                f"The cloud layers in {group.label} are of several dates, so they mask nothing. "
                f"With {arg('join')} and a file for each date, each masks its own."
            )
            clouds = []
        best = min(clouds, key=lambda pair: list(QUALITY_LAYERS).index(pair[1]), default=None)
        plain, shown = cls._of_bands(group.label, bands, request), [file.name for file in files]
        return replace(plain, date=group.date, files=tuple(shown), cloud_band=best)

    @classmethod
    def of_layers(cls, paths: Sequence[str], request: Request) -> "Acquisition":
        """Rasters that go with a product, such as a DEM. Each is called as its file is."""
        stems = [pure_path(redact(path)).stem for path in paths]
        names = stems if len(set(stems)) == len(stems) else names_of_files(paths)
        bands = named_after_files([bands_of(path) for path in paths], names)
        return cls._of_bands(listing(list(map(redact, paths))), bands, request)

    @classmethod
    def _of_bands(cls, label: str, bands: Sequence[Band], request: Request) -> "Acquisition":
        for file in {band.file for band in bands if band.file.had_mask and not band.has_mask}:
            warn_of_lost_mask(redact(file.path))
        is_chosen = request.bands is not None or request.sought is not None
        offered = [band.feature._replace(aside=_aside(band, is_chosen)) for band in bands]
        return cls(label, offered, bands)

    @property
    def time(self) -> datetime.datetime | None:
        return self.product.time if self.product else None

    def described_as(self, texts: Sequence[str]) -> "Acquisition":
        def each(band: Band, offered: Feature, text: str) -> tuple[Band, Feature]:
            return band.having(description=text or None), offered._replace(description=text or None)

        bands, offered = zip(*map(each, self.bands, self.features, texts), strict=True)
        return replace(self, bands=bands, features=list(offered))

    def open(self, positions: Sequence[int]) -> list[Band]:
        bands = [self._band(position) for position in positions]
        for band in bands:
            check_numeric(band.dtype, redact(band.file.path))
        return bands

    def open_cloud_layer(self, chosen: Sequence[int]) -> CloudLayer | None:
        """A band that is chosen as a feature is no mask."""
        if self.product:
            return self.product.open_cloud_layer()
        if self.cloud_band is None or self.cloud_band[0] in chosen:
            return None
        band, meanings = self.bands[self.cloud_band[0]], QUALITY_LAYERS[self.cloud_band[1]].meanings
        return CloudLayer(band.having(nodata=()), meanings()) if meanings else None

    def _band(self, position: int) -> Band:
        if self.product is None:
            return self.bands[position]
        name, code = self.features[position][:2]
        try:
            return self.product.assets[position].open(self.product.files)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{self.label} lacks its band {name} ({code or name}): "
                f"{str(error).rstrip('.')}. Download it, or choose the others with bands (--bands)."
            ) from None


def loose_acquisitions(paths: list[str], request: Request) -> tuple[list[Acquisition], Recipe]:
    """The scenes among rasters that are no product, and a record of any that were named inside."""
    where = redact(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
    inside = rasters_inside(paths[0]) if len(paths) == 1 else None
    if inside is not None:
        names = _members(inside, request, where)
        files = loose_files([inside[name] for name in names], None, are_chosen=True)
        called = names_of_files(names) if len(names) > 1 else [""]
        acquisition = Acquisition.of_group(Group(where, files), called, request)
        return [replace(acquisition, files=())], Recipe(variables=tuple(names))
    if request.variables is not None:
        Request(variables=request.variables).refuse_all_but([], f"{redact(paths[0])} is a raster")
    _warn_of_product(paths)
    files = loose_files(paths, _pattern_for(paths, request))
    join, sought = request.join, request.sought
    # A model of joined scenes joins these too, unless they are the bands of one.
    if sought and not join and request.recipe.join:
        is_one = seem_one_scene(files) and sought.find(_as_one(files, where, request).features)
        join = None if is_one else request.recipe.join
    if len(paths) > 1 and (join or files[0].stated_scene):
        groups = grouped(files, join, (sought.names or sought.unsought) if sought else ())
        if len(groups) > 1 or files[0].stated_scene:
            pairs = zip(groups, _names_in(groups), strict=True)
            scenes = [Acquisition.of_group(group, names, request) for group, names in pairs]
            return _described_alike(scenes), Recipe()
        where = "1"
    return [_as_one(files, where, request)], Recipe()


def _as_one(files: list[LooseFile], label: str, request: Request) -> Acquisition:
    group = Group(label, [f for f in files if not f.layer], "", [f for f in files if f.layer])
    names = names_of_files([file.path for file in (*group.files, *group.layers)])
    if len(group.files) == 1 and (len(files) == 1 or group.files[0].n_bands > 1):
        names[0] = ""
    return Acquisition.of_group(group, names, request)


def _pattern_for(paths: Sequence[str], request: Request) -> str | None:
    """That of the fit holds for any files that are named alike."""
    if request.file_pattern is None and (fitted := request.fitted.file_pattern):
        with suppress(ValueError):
            stated(fitted, list(map(shown_name, paths)))
            return fitted
    return request.file_pattern


def _names_in(groups: Sequence[Group]) -> list[list[str]]:
    """For the files and layers of each. A lone file is called as its like is in a fuller scene."""
    names = {
        file: name
        for group in groups
        if len(group.files) > 1
        for file, name in zip(group.files, _names_of_bands(group.files), strict=True)
    }
    usual = {(file.words.band, file.words.rest): name for file, name in names.items()}
    return [
        [
            names.get(file) or usual.get((file.words.band, file.words.rest), "")
            for file in group.files
        ]
        + [str(file.layer) for file in group.layers]
        for group in groups
    ]


def _names_of_bands(files: Sequence[LooseFile]) -> list[str]:
    names = undated(names_of_files([file.path for file in files]))
    words = ["_".join(file.words.band) for file in files]
    # Sentinel-1 has the time of day between the two words in which its files differ.
    has_time = any(re.search(r"t\d{6}", name, re.IGNORECASE) for name in names)
    return words if has_time and all(words) and len(set(words)) == len(files) else names


def _described_alike(scenes: list[Acquisition]) -> list[Acquisition]:
    """Without the dates in their bands' descriptions, where scenes differ in nothing else."""
    given = [tuple(each.description or "" for each in scene.features) for scene in scenes]
    bare = [tuple(map(without_dates, texts)) for texts in given]
    if len(set(bare)) == len(set(given)) or any(len(set(each)) < len(each) for each in bare):
        return scenes
    return list(map(Acquisition.described_as, scenes, bare))


def _aside(band: Band, is_chosen: bool) -> str | None:
    if not band.is_alpha:
        return band.feature.aside
    # GDAL tags the fourth of four 8-bit bands as alpha, unless it is told otherwise.
    is_mask = is_chosen or band.file.is_picture or features.is_mask_like(band.glimpse())
    return ALPHA if is_mask else DOUBTFUL_ALPHA


def _warn_of_product(paths: Sequence[str]) -> None:
    if metadata := metadata_beside(paths):
        warnings.warn(
            f"These band files are read as they are, as counts, though "
            f"{metadata} lies beside them. For Landsat Collection 2 and Sentinel-2, pass that file "
            "instead to get reflectance.",
            stacklevel=2,
        )


def _members(inside: Mapping[str, str], request: Request, where: str) -> list[str]:
    wanted = request.recipe.variables or (list(inside) if len(inside) == 1 else [])
    names = [full_name(name, list(inside)) for name in wanted]
    unknown = [name for name in names if name not in inside]
    if unknown or not names:
        problem = f"has no {listing(unknown)}" if unknown else "holds several rasters"
        advice = f"Choose with variables from: {listing(list(inside))}."
        raise ValueError(f"{where} {problem}. {advice}")
    return names
