"""The scenes that products or loose rasters hold, before any band is chosen."""

import datetime
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from kexp_dask._messages import listing
from kexp_dask.inputs.arrays.variables import full_name
from kexp_dask.inputs.metadata import features
from kexp_dask.inputs.metadata.missing import warn_of_lost_mask
from kexp_dask.inputs.recipe import Recipe
from kexp_dask.inputs.request import Request
from kexp_dask.inputs.rows import check_numeric
from kexp_dask.inputs.scenes.file_names import by_scene, names_of_files
from kexp_dask.io.feature import ALPHA, DOUBTFUL_ALPHA, Feature
from kexp_dask.io.products.finding import metadata_beside
from kexp_dask.io.products.product import Product
from kexp_dask.io.read.raster import Band, bands_of, named_after_files
from kexp_dask.io.read.subdatasets import rasters_inside
from kexp_dask.io.storage.locations import pure_path, redact

_QUALITY_FILE = re.compile(r"(?<![a-z0-9])(qa_[a-z]+|b?qa|scl|fmask)(?![a-z0-9])[^/\\]*$", re.I)


@dataclass(frozen=True)
class Acquisition:
    """One scene: loose bands, or a product whose images are opened as they are chosen."""

    label: str
    features: list[Feature]
    bands: Sequence[Band] = ()
    product: Product | None = None

    @classmethod
    def of_product(cls, product: Product) -> "Acquisition":
        if not product.assets:
            raise ValueError(f"{product.title} has no images to read.")
        return cls(product.title, [each.feature for each in product.assets], product=product)

    @classmethod
    def of_files(
        cls, label: str, paths: Sequence[str], names: Sequence[str], request: Request
    ) -> "Acquisition":
        files = [bands_of(path) for path in paths]
        bands = named_after_files(files, names_of_files(names)) if len(files) > 1 else files[0]
        return cls._of_bands(label, bands, request)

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

    def open(self, positions: Sequence[int]) -> list[Band]:
        files: dict[str, list[Band]] = {}
        bands = [self._band(position, files) for position in positions]
        for band in bands:
            check_numeric(band.dtype, redact(band.file.path))
        return bands

    def _band(self, position: int, files: dict[str, list[Band]]) -> Band:
        if self.product is None:
            return self.bands[position]
        name, code = self.features[position][:2]
        try:
            return self.product.assets[position].open(files)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{self.label} lacks its band {name} ({code or name}): "
                f"{str(error).rstrip('.')}. Download it, or choose the others with bands (--bands)."
            ) from None


def loose_acquisitions(
    paths: list[str], request: Request, join: str | None
) -> tuple[list[Acquisition], Recipe]:
    """The scenes among rasters that are no product, and a record of any that were named inside."""
    where = redact(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
    inside = rasters_inside(paths[0]) if len(paths) == 1 else None
    if inside is not None:
        names = _members(inside, request, where)
        acquisition = Acquisition.of_files(where, [inside[name] for name in names], names, request)
        return [acquisition], Recipe(variables=tuple(names))
    if request.variables is not None:
        Request(variables=request.variables).refuse_all_but([], f"{redact(paths[0])} is a raster")
    _warn_of_product(paths)
    if not join or len(paths) == 1:
        return [Acquisition.of_files(where, paths, paths, request)], Recipe()
    scenes = by_scene(paths).items()
    return [Acquisition.of_files(label, files, files, request) for label, files in scenes], Recipe()


def _aside(band: Band, is_chosen: bool) -> str | None:
    if not band.is_alpha:
        return band.feature.aside
    # GDAL tags the fourth of four 8-bit bands as alpha, unless it is told otherwise.
    is_mask = is_chosen or band.file.is_picture or features.is_mask_like(band.glimpse())
    return ALPHA if is_mask else DOUBTFUL_ALPHA


def _warn_of_product(paths: Sequence[str]) -> None:
    if quality := [
        redact(path) for path in paths if len(paths) > 1 and _QUALITY_FILE.search(redact(path))
    ]:
        warnings.warn(
            f"{listing(quality)} looks like a quality band, and is read as one more feature. Leave "
            "it out, or pass the product's folder to have it mask the clouds.",
            stacklevel=2,
        )
    if metadata := metadata_beside(paths):
        warnings.warn(
            f"These band files are read as they are, as counts and with any clouds, though "
            f"{metadata} lies beside them. For Landsat Collection 2 and Sentinel-2, pass that file "
            "instead to get reflectance without clouds.",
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
