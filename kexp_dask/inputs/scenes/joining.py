"""Several scenes as one: a mosaic, a median or a stack. Each block is computed once."""

import datetime
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kexp_dask.engine.data.chunks import natural_precision
from kexp_dask.engine.units import Encoding
from kexp_dask.geo.window import Reach, Window, around, by_block, regular_chunks
from kexp_dask.inputs.cube import Cube
from kexp_dask.inputs.metadata.attributes import checked_scale
from kexp_dask.inputs.metadata.missing import stored_markers
from kexp_dask.inputs.rows import encoding_of, physical
from kexp_dask.inputs.scenes.combining import first_valid, median
from kexp_dask.io.feature import Feature
from kexp_dask.io.lazy import array_of_blocks
from kexp_dask.io.origins import Origin
from kexp_dask.io.read.scene import Scene
from kexp_dask.io.spill import Spill
from kexp_dask.io.spill.piles import in_strips
from kexp_dask.io.storage.locations import is_url
from kexp_dask.io.storage.versions import Version, check_unchanged

# Neighbouring scenes of one pass lie minutes apart, and are one date even across midnight.
_ONE_PASS = datetime.timedelta(minutes=20)
# Of a chunk; of all the dates of an area, which may wait on the disk; and of those being sorted.
_CHUNK_BYTES, _PILE_BYTES, _STRIP_BYTES = 2**26, 2**30, 2**24
_UNALIGNED_SIDE, _LEAST_SIDE = 512, 64


class _Layer(NamedTuple):
    scene: Scene
    encoding: Encoding
    date: int  # The scenes of one date make a mosaic.
    on_disk: list[Version]


class _Clear(NamedTuple):
    """A layer within an area, of which it has some valid pixel."""

    layer: _Layer
    area: Window
    valid: np.ndarray  # eight pixels a byte, as a median holds that of every date

    def read(self, bands: slice, rows: slice, dtype: np.dtype) -> np.ndarray:
        top, columns = self.area[0].start, self.area[1]
        stored = self.layer.scene.values((bands, slice(top + rows.start, top + rows.stop), columns))
        values = physical(stored, self.layer.encoding.take(bands), 0, dtype)
        is_gap = np.unpackbits(~self.valid[rows], 1, values.shape[-1]).view(bool)
        np.copyto(values, np.nan, where=is_gap)
        return values


@dataclass(frozen=True)
class _Joined:
    """Reads a chunk, from the layers that meet it. Files are read an area at a time."""

    layers: Reach[_Layer]
    is_median: bool
    is_warped: bool  # any scene
    n_dates: int
    n_bands: int
    bands_at_once: int
    dtype: np.dtype
    height: int  # of the grid
    area_rows: int
    chunk_rows: int  # fewer, where the dates of an area would be too large a chunk
    spill: Spill

    def near(self, window: Window) -> "_Joined":
        return replace(self, layers=self.layers.near(window))

    def __call__(self, window: Window) -> np.ndarray:
        if not self.layers.items:
            return self._blank(window)
        check_unchanged([each for layer in self.layers.items for each in layer.on_disk])
        if self.is_median or self.n_dates == 1:
            part = window[0], *self.covered(window[1:])
            make = partial(self._median, part[1:]) if self.is_median else partial(self._first, part)
            return self._padded(self.spill.fetch(part, make), part, window)
        top = window[1].start // self.area_rows * self.area_rows
        area = slice(top, min(top + self.area_rows, self.height)), window[2]
        return self.spill.fetch(window, partial(self._stack, window, area), area)

    def covered(self, area: Window) -> Window:
        """The part of an area that is made and kept: the rest lies outside every layer."""
        # A stack keeps whole chunks, and a warp's values depend a little on its window.
        is_stack = self.n_dates > 1 and not self.is_median
        if is_stack or self.is_warped:
            return area
        pairs = zip(area, around(self.layers.windows), strict=True)
        return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)

    def _padded(self, values: np.ndarray, part: Window, window: Window) -> np.ndarray:
        if part == window:
            return values
        if not any(values.strides):
            return self._blank(window)
        result = np.full(_shape(window), np.nan, self.dtype)
        pairs = zip(part, window, strict=True)
        result[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)] = values
        return result

    def _first(self, window: Window) -> np.ndarray:
        bands, area = window[0], window[1:]
        clear = _clear(self.layers.items, area)  # lazily: a mosaic may not need them all
        return self._mosaic(clear, bands, area, slice(0, _shape(area)[0]))

    def _median(self, area: Window) -> np.ndarray:
        dates = [clear for _, layers in self._by_date() if (clear := list(_clear(layers, area)))]
        whole = (slice(0, self.n_bands), *area)
        if not dates:
            return self._blank(whole)
        result = np.empty(_shape(whole), self.dtype)
        row_bytes = len(dates) * self.bands_at_once * result.shape[2] * self.dtype.itemsize
        n_rows = max(_STRIP_BYTES // row_bytes, 1)
        for start in range(0, self.n_bands, self.bands_at_once):
            bands = slice(start, start + self.bands_at_once)
            for number, strip in enumerate(self._strips(dates, bands, area, n_rows)):
                result[bands, number * n_rows : (number + 1) * n_rows] = median(strip)
        return result

    def _stack(self, wanted: Window, area: Window) -> np.ndarray:
        """The area's other chunks are made with it, and kept."""
        bands, layers = wanted[0], dict(self._by_date())
        if not self.spill.has_room_for(math.prod(_shape((bands, *area))) * self.dtype.itemsize):
            area = wanted[1:]
        dates = [list(_clear(layers.get(date, ()), area)) for date in range(self.n_dates)]
        if not any(dates):
            return self._blank(wanted)
        top = area[0].start
        for strip in self._strips(dates, slice(0, self.n_bands), area, self.chunk_rows):
            values = strip.reshape(-1, *strip.shape[2:])
            window = bands, slice(top, top := top + values.shape[1]), area[1]
            if window == wanted:
                result = values
            else:
                self.spill.keep(window, values)
        return result

    def _strips(
        self, dates: Sequence[Sequence[_Clear]], bands: slice, area: Window, n_rows: int
    ) -> Iterator[np.ndarray]:
        images = [partial(self._mosaic, date, bands, area) for date in dates]
        n_bands, height, width = _shape((bands, *area))
        folder = self.spill.local_folder
        return in_strips(images, (n_bands, height, width), self.dtype, n_rows, folder)

    def _mosaic(
        self, layers: Iterable[_Clear], bands: slice, area: Window, rows: slice
    ) -> np.ndarray:
        found = first_valid(layer.read(bands, rows, self.dtype) for layer in layers)
        return self._blank((bands, rows, area[1])) if found is None else found

    def _blank(self, window: Window) -> np.ndarray:
        return np.broadcast_to(self.dtype.type(np.nan), _shape(window))

    def _by_date(self) -> list[tuple[int, list[_Layer]]]:
        return [(n, list(each)) for n, each in groupby(self.layers.items, lambda each: each.date)]


def _clear(layers: Iterable[_Layer], area: Window) -> Iterator[_Clear]:
    """The bands of the other layers are not read."""
    for layer in layers:
        if layer.scene.meets(area) and (valid := layer.scene.valid(area)).any():
            yield _Clear(layer, area, np.packbits(valid, 1))


def _shape(window: Window) -> list[int]:
    return [part.stop - part.start for part in window]


def joined(scenes: Sequence[Scene], join: str) -> Cube:
    """Scenes with the same bands on the same grid, in physical units with NaN in the gaps."""
    dates = {"": list(scenes)} if join == "mosaic" else _by_date(scenes)
    features = tuple(each.as_physical() for each in features_of(scenes[0]))
    n_bands, grid = len(features), scenes[0].grid
    dtype = np.result_type(*{natural_precision(scene.dtype) for scene in scenes})
    # Band by band, a median needs far less room; but a file of several is decoded whole.
    is_split = join == "median" and all(len(scene.files) == n_bands for scene in scenes)
    bands_at_once = 1 if is_split else n_bands
    if join == "stack":
        features = tuple(each.at(label) for label in dates for each in features)
    most_pixels = min(_CHUNK_BYTES // len(features), _PILE_BYTES // (len(dates) * bands_at_once))
    rows, columns = _area_shape(scenes, most_pixels // dtype.itemsize, n_bands * dtype.itemsize)
    row_bytes = len(features) * columns * dtype.itemsize
    chunk_rows = _chunk_rows(rows, row_bytes) if len(features) > n_bands else rows
    layers = [
        _Layer(scene, encoding_of(features_of(scene), scene.dtype), number, _versions(scene, False))
        for number, date in enumerate(dates.values())
        for scene in date
    ]
    whole = _Joined(
        Reach.of(layers, [layer.scene.footprint for layer in layers]),
        join == "median",
        any(scene.is_warped for scene in scenes),
        len(dates),
        n_bands,
        bands_at_once,
        dtype,
        grid.shape[0],
        rows,
        chunk_rows,
        Spill(),
    )
    readers, n_kept = {}, 0
    for (i, j), area, part in by_block(whole, regular_chunks(grid.shape, (rows, columns))):
        n_kept += math.prod(_shape(part.covered(area))) if part.layers.items else 0
        for n in range(math.ceil(_shape(area)[0] / chunk_rows)):
            readers[0, i * (rows // chunk_rows) + n, j] = part
    # A chunk looks at its own local files. Remote ones take a request each, so once must do.
    origin = Origin(tuple(each for scene in scenes for each in _versions(scene, True)))
    origin = origin.kept_in(whole.spill, (len(features), n_kept), dtype)
    chunks = regular_chunks((len(features), *grid.shape), (len(features), chunk_rows, columns))
    return Cube.on_grid(grid, array_of_blocks(readers, chunks, dtype, origin), features)


def _versions(scene: Scene, are_remote: bool) -> list[Version]:
    return [each for each in scene.origin.versions if is_url(each.path) == are_remote]


def _area_shape(scenes: Sequence[Scene], most_pixels: int, pixel_bytes: int) -> tuple[int, int]:
    """Whole stored tiles or strips, so that each is decoded once: at least one, if a date fits."""
    side = min(scene.side() for scene in scenes)
    unaligned = (min(side, _UNALIGNED_SIDE),) * 2
    tiles = Counter(tuple(each.block()) if each.has_blocks else unaligned for each in scenes)
    ((rows, columns), _), *_ = tiles.most_common(1)
    if rows * columns > min(4 * side**2, 2 * _CHUNK_BYTES // pixel_bytes):
        rows = columns = _LEAST_SIDE
    height, width = scenes[0].grid.shape
    n_pixels = min(most_pixels, side**2)
    columns = min(columns * max(math.isqrt(n_pixels) // columns, 1), width)
    return rows * max(min(n_pixels // columns // rows, math.ceil(height / rows)), 1), columns


def _chunk_rows(area_rows: int, row_bytes: int) -> int:
    most = max(_CHUNK_BYTES // row_bytes, 1)
    return next(n for n in range(min(most, area_rows), 0, -1) if area_rows % n == 0)


def features_of(scene: Scene) -> list[Feature]:
    for band in scene.bands:
        checked_scale(band.feature.gain, band.feature.offset)
    return [
        band.feature._replace(nodata=stored_markers(band.feature.nodata, band.dtype))
        for band in scene.bands
    ]


def _by_date(scenes: Sequence[Scene]) -> dict[str, list[Scene]]:
    timed = [(scene.time, scene) for scene in scenes if scene.time]
    if len(timed) < len(scenes):
        labelled: dict[str, list[Scene]] = {}
        for scene in scenes:
            labelled.setdefault(scene.label, []).append(scene)
        return labelled
    passes: dict[datetime.datetime, list[Scene]] = {}
    for time, scene in sorted(timed, key=lambda pair: pair[0]):
        start = next(reversed(passes), time)
        passes.setdefault(start if time - start <= _ONE_PASS else time, []).append(scene)
    on_day = Counter(start.date() for start in passes)
    return {
        f"{start:%Y-%m-%d}" if on_day[start.date()] == 1 else f"{start:%Y-%m-%dT%H:%M}": members
        for start, members in passes.items()
    }
