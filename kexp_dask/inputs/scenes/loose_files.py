"""What can be known of each raster that comes without its product's metadata."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kexp_dask.geo.grid import Grid
from kexp_dask.inputs.derived.indices import OFFSET_COUNTS
from kexp_dask.inputs.metadata.spectrum import are_unlike
from kexp_dask.inputs.scenes.file_names import BAND_CODE, Words, stated
from kexp_dask.io.feature import CLOUD_LAYER
from kexp_dask.io.products.quality import QUALITY_LAYERS, quality_layer_named_in
from kexp_dask.io.products.sensors import HLS, SENTINEL_2, Sensor, sensor_named_in
from kexp_dask.io.read.raster import Band, bands_of
from kexp_dask.io.storage.locations import pure_path, redact

# Files cover the same ground if this much of the smaller lies in the larger.
_SAME_GROUND = 0.8
_QUALITY = "a quality layer that is not used"
_DESCRIBED = "described as a cloud layer, and used as one"


@dataclass(frozen=True, eq=False)
class LooseFile:
    path: str
    name: str  # the path as it may be shown
    bands: list[Band]
    words: Words
    place: int  # the same for files that cover the same ground
    sensor: Sensor | None
    layer: str | None  # its key in QUALITY_LAYERS, if it is one
    cloud_bands: dict[int, str]  # the position and the key of each band that marks clouds
    stated_scene: str
    stated_band: str

    @property
    def n_bands(self) -> int:
        return len(self.bands) - len(self.bands[0].file.alphas)


def loose_files(
    paths: Sequence[str], pattern: str | None, are_chosen: bool = False
) -> list[LooseFile]:
    """No file that the user has chosen by name is taken for a quality layer."""
    names = list(map(shown_name, paths))
    statements = stated(pattern, names) if pattern else [("", "")] * len(paths)
    opened = [bands_of(path) for path in paths]
    pairs = zip(names, statements, strict=True)
    titles = [band or pure_path(name).name.replace(scene, "") for name, (scene, band) in pairs]
    layers = [None] * len(paths) if are_chosen else _quality_layers(titles, opened)
    descriptions = list(map(_description, opened))
    # One that is different in every file may be no more than the file's name.
    is_telling = 1 < len(set(descriptions)) < len(paths)
    places, files = _places([bands[0].file.grid for bands in opened]), []
    for n, (name, layer) in enumerate(zip(names, layers, strict=True)):
        sensor = next(filter(None, map(sensor_named_in, reversed(name.split("/")))), None)
        bands, clouds = _set_aside(opened[n], layer)
        if sensor and not layer:
            bands = [_of_sensor(band, sensor, name, len(bands) == 1) for band in bands]
        text = QUALITY_LAYERS[layer].pattern.sub("", name) if layer else name
        words = Words.of(text, descriptions[n] if is_telling else ())
        files.append(
            LooseFile(
                paths[n], name, bands, words, places[n], sensor, layer, clouds, *statements[n]
            )
        )
    return files


def shown_name(path: str) -> str:
    return redact(path).replace("\\", "/")


def _quality_layers(titles: list[str], opened: list[list[Band]]) -> Sequence[str | None]:
    pairs = list(zip(titles, opened, strict=True))
    texts = [
        f"{title} {len(bands) == 1 and bands[0].feature.description}" for title, bands in pairs
    ]
    # A word that all the files have is part of their scene's name.
    known = {
        k: v.pattern for k, v in QUALITY_LAYERS.items() if not all(map(v.pattern.search, texts))
    }
    named = [next((key for key in known if known[key].search(text)), None) for text in texts]
    keys = [k if len(b) == 1 or k == "udm2" else None for k, b in zip(named, opened, strict=True)]
    return [None] * len(keys) if all(keys) else keys


def _set_aside(bands: list[Band], layer: str | None) -> tuple[list[Band], dict[int, str]]:
    """The bands, with those of quality marked; and which of them tell of clouds."""
    if layer and QUALITY_LAYERS[layer].meanings:
        return [b.having(aside=CLOUD_LAYER) for b in bands], {QUALITY_LAYERS[layer].band - 1: layer}
    if layer:
        return [band.having(aside=_QUALITY) for band in bands], {}
    keys = [quality_layer_named_in(band.feature.description or "") for band in bands]
    clouds = {n: key for n, key in enumerate(keys) if key and QUALITY_LAYERS[key].meanings}
    clouds = {} if len(clouds) == len(bands) else clouds
    return [b.having(aside=_DESCRIBED) if n in clouds else b for n, b in enumerate(bands)], clouds


def _description(bands: Sequence[Band]) -> tuple[str, ...]:
    words = Words.of(bands[0].feature.description or "" if len(bands) == 1 else "")
    return *words.band, *words.rest


def _of_sensor(band: Band, sensor: Sensor, name: str, is_alone: bool) -> Band:
    """With what the sensor's table knows of the band's code, where the file says nothing else."""
    own = band.feature
    codes = BAND_CODE.findall(pure_path(name).name if is_alone else own.description or "")
    code = codes[-1].upper() if codes else None
    known = next((each for each in sensor.bands if code in each.other_names), None)
    if known is None or are_unlike(own, known):
        return band
    taken = {each.name for each in sensor.bands}
    others = [each for each in known.other_names if not each.isdecimal() and each not in taken]
    is_counts = band.dtype.kind != "f" and (own.gain, own.offset) == (1, 0)
    return band.having(
        other_names=(known.name, *others),
        wavelength=own.wavelength or known.wavelength,
        units=own.units or (_counts_of(sensor) if is_counts else None),
    )


def _counts_of(sensor: Sensor) -> str:
    return "HLS counts" if sensor in HLS.values() else OFFSET_COUNTS[sensor is SENTINEL_2]


def _places(grids: Sequence[Grid]) -> list[int]:
    boxes, places = np.empty((0, 2, 2)), []
    for grid in grids:
        box = _box(grid, grids[0])
        sides = np.minimum(boxes[:, 1], box[1]) - np.maximum(boxes[:, 0], box[0])
        smaller = np.minimum(np.ptp(boxes, axis=1).prod(axis=1), np.ptp(box, axis=0).prod())
        same = np.flatnonzero(sides.clip(0).prod(axis=1) >= _SAME_GROUND * smaller)
        places.append(int(same[0]) if len(same) else len(boxes))
        boxes = boxes if len(same) else np.concatenate([boxes, [box]])
    return places


def _box(grid: Grid, first: Grid) -> np.ndarray:
    """The least and the greatest x and y, in the CRS of the first."""
    x, y = np.multiply([0, 0, 1, 1], grid.shape[1]), np.multiply([0, 1, 0, 1], grid.shape[0])
    if grid.transform:
        a, b, c, d, e, f = grid.transform[:6]
        x, y = a * x + b * y + c, d * x + e * y + f
    if grid.crs and first.crs:
        x, y = np.nan_to_num(grid.to_crs_of(first, x, y), posinf=0, neginf=0)
    return np.array([(x.min(), y.min()), (x.max(), y.max())])
