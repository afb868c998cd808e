"""Opening rasters with GDAL, through fsspec when they are remote.

GDAL has an S3 client of its own, with other settings than s3fs. Serving it bytes from fsspec
gives every format one endpoint and one set of credentials, which GDAL never sees.
"""

import io
import posixpath
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from affine import loadsw

from kexp_dask._optional import require
from kexp_dask.geo.grid import ControlPoint, Grid
from kexp_dask.io.gdal_names import is_gdal_name
from kexp_dask.io.storage.locations import absolute, file_info, filesystem, is_url

rasterio = require("rasterio", "raster", "Reading and writing rasters")
FileContainer: Any = require("rasterio.abc", "raster", "Reading rasters").FileContainer

_READ_SETTINGS = {
    # Otherwise a truncated JPEG is padded with grey, and a truncated PNG with zeros.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    "GTIFF_IGNORE_READ_ERRORS": False,
    # Otherwise a short file of raw numbers, such as BIL, is padded with zeros.
    "GDAL_ONE_BIG_READ": "NO",
    # The threads of the JPEG 2000 driver would lose its errors, and Dask supplies threads.
    "GDAL_NUM_THREADS": "1",
    # Otherwise reading a .tar.gz leaves a file beside it.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": "NO",
    # Listing a folder of many scenes costs more than asking for the few sidecar files.
    "GDAL_DISABLE_READDIR_ON_OPEN": True,
}
_READ_AHEAD_BYTES = 2**20
_WORLD_FILE = re.compile(r"\.(?:wld|\w{2,4}w)$", re.IGNORECASE)


@contextmanager
def open_raster(path: str, sizes: dict[str, int | None], is_alone: bool = False) -> Iterator[Any]:
    """Open a raster for one thread. Closing it empties its share of GDAL's block cache.

    `sizes` remembers which remote files exist, so that only the first opening has to ask. Of the
    forty that GDAL seeks beside a file, only its own two kinds are asked for if it `is_alone`.
    """
    # Turn photographs upright, as a viewer does.
    is_jpeg = path.partition("?")[0].lower().endswith((".jpg", ".jpeg"))
    options = {"APPLY_ORIENTATION": "YES"} if is_jpeg else {}
    with rasterio.Env(**_READ_SETTINGS):
        if is_gdal_name(path) or not is_url(path):
            with rasterio.open(path, **options) as dataset:
                yield dataset
            return
        folder = _RemoteFolder(path, sizes, is_alone)
        try:
            with rasterio.open(folder.main_file, opener=folder, **options) as dataset:
                yield dataset
        finally:
            # GDAL carries on without a mask or a sidecar that it failed to fetch.
            if folder.failures:
                raise folder.failures[0]


def remote_name(url: str) -> str:
    """Its key in the `sizes` of `open_raster`."""
    return posixpath.basename(filesystem(url)[1].partition("?")[0])


def raster_grid(dataset: Any) -> Grid:
    """The grid of an open rasterio dataset."""
    crs, rpcs = dataset.crs, dataset.rpcs and dataset.rpcs.to_dict()
    if not (dataset.transform.is_identity or dataset.transform.is_degenerate):
        return Grid(dataset.shape, crs.to_wkt() if crs else None, dataset.transform, rpcs=rpcs)
    points, crs = dataset.gcps[0], dataset.gcps[1] or crs
    gcps = tuple(ControlPoint(**point.asdict()) for point in points)
    return Grid(dataset.shape, crs.to_wkt() if crs else None, gcps=gcps, rpcs=rpcs)


def with_remote_sidecars(grid: Grid, url: str, sizes: dict[str, int | None]) -> Grid:
    """Through rasterio's opener, GDAL finds a world file or a .prj but reads no line of it."""
    folder = _RemoteFolder(url, sizes, False)
    found = [name for name, size in sizes.items() if size and name != folder.main_file]
    for name in () if grid.gcps else found:
        is_crs = not grid.crs and name.lower().endswith(".prj")
        if is_crs or (grid.transform is None and _WORLD_FILE.search(name)):
            text = folder.open(name).read(_READ_AHEAD_BYTES).decode("latin-1")
            if folder.failures:
                raise folder.failures[0]
            with suppress(ValueError):  # GDAL passes over a faulty one too.
                if is_crs:
                    grid = replace(grid, crs=rasterio.CRS.from_wkt(text, True).to_wkt())
                elif not (transform := loadsw(text.replace(",", "."))).is_degenerate:
                    grid = replace(grid, transform=transform)
    return grid


def grid_profile(grid: Grid) -> dict[str, Any]:
    """The arguments with which rasterio creates a raster on `grid`."""
    gcps = [rasterio.control.GroundControlPoint(*point) for point in grid.gcps]
    rpcs = grid.rpcs and rasterio.rpc.RPC(**grid.rpcs)
    crs = grid.crs if grid.transform or gcps else None
    sizes = {"height": grid.shape[0], "width": grid.shape[1]}
    return sizes | {"crs": crs, "transform": grid.transform, "gcps": gcps or None, "rpcs": rpcs}


def files_of(path: str) -> list[str]:
    """The files that make up a local raster."""
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        open_raster(path, {}) as dataset,
    ):
        return [absolute(file) for file in dataset.files]


class _RemoteFolder(FileContainer):
    """The files beside a remote raster. It notes failures, which cannot pass through GDAL."""

    def __init__(self, url: str, sizes: dict[str, int | None], is_alone: bool) -> None:
        self.fs, inner = filesystem(url)
        inner, mark, query = inner.partition("?")
        self.parent, self.main_file = posixpath.dirname(inner), remote_name(url)
        self.query = mark + query
        self.sizes, self.is_alone = sizes, is_alone
        self.failures: list[Exception] = []

    def locate(self, name: str) -> str:
        return f"{self.parent}/{name}{self.query}"

    def isfile(self, path: str) -> bool:
        if self.is_alone and path.removeprefix(self.main_file) not in ("", ".aux.xml", ".msk"):
            self.sizes.setdefault(path, None)
        if path not in self.sizes:
            try:
                info = file_info(self.fs, self.locate(path))
                self.sizes[path] = info["size"] if info and info["type"] == "file" else None
            # S3 answers "forbidden" for a missing key to those who may not list the bucket.
            except PermissionError:
                self.sizes[path] = None
            except Exception as error:
                self.failures.append(error)
        return self.sizes.get(path) is not None

    def size(self, path: str) -> int:
        if not self.isfile(path):
            raise FileNotFoundError(path)
        return self.sizes[path] or 0

    def open(self, path: str, mode: str = "rb", **options: Any) -> io.BufferedReader:
        return io.BufferedReader(_RemoteFile(self, path), _READ_AHEAD_BYTES)

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _RemoteFile(io.RawIOBase):
    def __init__(self, folder: _RemoteFolder, name: str) -> None:
        self.folder = folder
        self.location = folder.locate(name)
        self.size = folder.size(name)
        self.position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        end = min(self.position + len(buffer), self.size)
        if end <= self.position or self.folder.failures:
            return 0
        try:
            data = self.folder.fs.cat_file(self.location, start=self.position, end=end)
            if len(data) != end - self.position:
                raise OSError(f"asked for {end - self.position} bytes and received {len(data)}")
        except Exception as error:
            self.folder.failures.append(error)
            return 0
        buffer[: len(data)] = data
        self.position = end
        return len(data)
