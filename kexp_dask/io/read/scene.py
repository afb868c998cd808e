"""The bands of one acquisition, read side by side on one grid."""

import datetime
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from kexp_dask.geo.grid import Grid
from kexp_dask.geo.resampling import footprint, overlap, pixel_ratio, read_onto
from kexp_dask.geo.window import Reader, Window, around
from kexp_dask.io.feature import CLEAR, FILL
from kexp_dask.io.lazy import lazy_array, plan_chunks
from kexp_dask.io.origins import Origin
from kexp_dask.io.read.raster import Band, File, are_alike, read_mask, read_values
from kexp_dask.io.spill import Spill, spilled_array

_SIDE, _LEAST_SIDE = 1024, 64


class CloudLayer(NamedTuple):
    band: Band
    meanings: np.ndarray  # CLEAR, SHADOW, CLOUD or FILL for each stored value


@dataclass(frozen=True)
class Scene:
    bands: tuple[Band, ...]
    grid: Grid
    label: str = ""
    time: datetime.datetime | None = None
    clouds: CloudLayer | None = None
    spill: Spill | None = None  # for the tiles of costly files
    decode: Callable[[np.ndarray], np.ndarray] | None = None  # to float32, before any resampling

    @classmethod
    def of(cls, bands: Sequence[Band], grid: Grid, **facts: Any) -> "Scene":
        # A band that is read as data is no mask, whatever its tag says.
        files = {band.file: band.file for band in bands}
        for band in filter(lambda band: band.is_alpha, bands):
            alphas = tuple(number for number in files[band.file].alphas if number != band.number)
            files[band.file] = replace(band.file, alphas=alphas)
        return cls(tuple(band._replace(file=files[band.file]) for band in bands), grid, **facts)

    @property
    def files(self) -> list[File]:
        return list(dict.fromkeys(band.file for band in self.bands))

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*{band.dtype for band in self.bands})

    @property
    def is_warped(self) -> bool:
        return any(map(self._is_warped, self.files))

    @property
    def has_blocks(self) -> bool:
        """Whether some file's tiles or strips line up with the grid."""
        return any(map(self._is_on_grid, self.files)) and not self.is_warped

    @property
    def footprint(self) -> Window:
        """A window outside which it `meets` nothing."""
        grids = {(f.grid.shape, f.grid.crs, f.grid.transform): f.grid for f in self.files}
        return around([footprint(grid, self.grid) for grid in grids.values()])

    @property
    def origin(self) -> Origin:
        files = [*self.files, *([self.clouds.band.file] if self.clouds else ())]
        versions = {each.path: each for file in files for each in file.versions}
        return Origin(tuple(versions.values()), partial(are_alike, files))

    def decoded_by(self, decode: Callable[[np.ndarray], np.ndarray]) -> "Scene":
        floats = np.dtype(np.float32)
        bands = (b._replace(dtype=floats, feature=b.feature.as_physical()) for b in self.bands)
        return replace(self, bands=tuple(bands), decode=decode)

    def keeping_tiles(self) -> "Scene":
        """So that no tile of a costly file is decoded twice. A warped scene is kept whole."""
        is_costly = any(file.is_costly for file in self.files)
        return replace(self, spill=Spill()) if is_costly and not self.is_warped else self

    def arrays(self, sides: Sequence[int] = ()) -> tuple[da.Array, da.Array | None]:
        """The (band, y, x) values as stored, and where they are valid if not everywhere."""
        shape = (len(self.bands), *self.grid.shape)
        chunks = plan_chunks(shape, (len(self.bands), *self.block()), self.dtype.itemsize, [0])
        chunks = (len(self.bands), *sides) if sides else chunks
        origin = self.origin

        def lazy(read: Reader, shape: Sequence[int], dtype: np.dtype, chunks: Any) -> da.Array:
            if self.is_warped:
                return spilled_array(read, shape, dtype, chunks, origin)
            kept = origin.kept_in(self.spill, shape, dtype) if self.spill else origin
            return lazy_array(read, shape, dtype, chunks, kept)

        is_masked = self.clouds or any(map(self._is_masked, self.bands))
        valid = lazy(self.valid, shape[1:], np.dtype(bool), chunks[1:]) if is_masked else None
        return lazy(self.values, shape, self.dtype, chunks), valid

    def block(self) -> list[int]:
        """The smallest block that is whole in every file, if that is not far above the largest."""
        if not self.has_blocks:
            return [self.side()] * 2
        blocks = [file.block for file in self.files if self._is_on_grid(file)]
        return [
            math.lcm(*sides) if math.lcm(*sides) <= 4 * max(sides) else max(sides)
            for sides in zip(*blocks, strict=True)
        ]

    def side(self) -> int:
        """The side of a square for which a moderate window of each file is read."""
        ratios = [pixel_ratio(self.grid, f.grid) for f in self.files if not self._is_on_grid(f)]
        return max(_SIDE // round(max([1, *ratios])), _LEAST_SIDE)

    def meets(self, window: Window) -> bool:
        return any(overlap(self.grid.part(window), file.grid) for file in self.files)

    def values(self, window: Window) -> np.ndarray:
        parts = []
        for file, bands in _by_file(self.bands[window[0]]):
            read = partial(self._read_decoded, file, bands)
            parts.append(
                read_onto(self.grid, window[1:], file.grid, read, _fill_of(bands), "average")
            )
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def valid(self, window: Window) -> np.ndarray:
        """Where no mask, cloud or edge of a file leaves a pixel out."""
        valid = np.ones([part.stop - part.start for part in window], bool)
        for file, bands in _by_file(list(filter(self._is_masked, self.bands))):
            read = partial(read_mask, file, bands)
            valid &= (
                read_onto(self.grid, window, file.grid, read, _masked(0, np.uint8), "min")[0] > 0
            )
        return valid if self.clouds is None else valid & (self.sky(window) == CLEAR)

    def sky(self, window: Window, outside: int = FILL) -> np.ndarray:
        """What the cloud layer says of each pixel."""
        assert self.clouds is not None
        band, meanings = self.clouds

        def read(area: Window) -> np.ndarray:
            return meanings.take(self._read(band.file, [band], area).astype(np.uint16, copy=False))

        return read_onto(
            self.grid, window, band.file.grid, read, _masked(outside, np.uint8), "max"
        )[0]

    def _read_decoded(self, file: File, bands: list[Band], window: Window) -> np.ndarray:
        stored = self._read(file, bands, window)
        return self.decode(stored) if self.decode else stored

    def _read(self, file: File, bands: list[Band], window: Window) -> np.ndarray:
        if self.spill is None or not file.is_costly:
            return read_values(file, bands, window)
        shape = (len(bands), *file.grid.shape)
        block = (len(bands), *(side * max(_SIDE // 2 // side, 1) for side in file.block))
        key = file.path, [band.number for band in bands]
        return self.spill.read(
            key,
            lambda area: read_values(file, bands, area[1:]),
            shape,
            block,
            (slice(None), *window),
        )

    def _is_on_grid(self, file: File) -> bool:
        return file.grid.difference(self.grid) is None

    def _is_warped(self, file: File) -> bool:
        """Whether it takes more than repeating its pixels to put a file on the grid."""
        if self._is_on_grid(file):
            return False
        is_aligned = file.grid.is_rectilinear and self.grid.is_rectilinear
        is_aligned &= file.grid.has_crs_of(self.grid)
        return not is_aligned or pixel_ratio(self.grid, file.grid) > 1.01

    def _is_masked(self, band: Band) -> bool:
        has_unmarked_edge = np.ma.is_masked(_fill_of([band])) and not self._is_on_grid(band.file)
        return band.has_mask or has_unmarked_edge


def _by_file(bands: Sequence[Band]) -> list[tuple[File, list[Band]]]:
    return [(file, list(group)) for file, group in groupby(bands, key=lambda band: band.file)]


def _masked(value: int, dtype: type) -> np.ndarray:
    return np.ma.array([value], dtype, mask=True)


def _fill_of(bands: Sequence[Band]) -> np.ndarray:
    """Each band's nodata value, masked where its type has none to give."""
    dtype = np.result_type(*{band.dtype for band in bands})
    given = np.array([(*band.feature.nodata, np.nan)[0] for band in bands])
    with np.errstate(invalid="ignore", over="ignore"):
        stored = given.astype(dtype)
    return np.ma.array(stored, mask=(stored != given) & (dtype.kind != "f"))
