"""A shorter way through the commonest Zarr arrays: local, unsharded, with one compressor.

Zarr decodes a chunk on a thread of its own and then copies it, which takes half as long again
as decoding it in the thread that wants it. Whatever is unusual, absent or damaged is left to Zarr,
behind the checks that it lacks.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.codecs import BloscCodec, BytesCodec, GzipCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore

from kexp_dask.io.lazy import from_blocks
from kexp_dask.io.read.zarr_checks import Checks, checked

_DECODERS = {BloscCodec: numcodecs.Blosc, GzipCodec: numcodecs.GZip, ZstdCodec: numcodecs.Zstd}


def quick_reader(array: zarr.Array) -> Any:
    """Something that slices like `array`, though the slices may be read-only."""
    folder, array = _folder_of(array), checked(array)
    if folder is None:
        return array
    if array.shards or array.filters or len(array.compressors) > 1 or array.dtype.kind not in "iuf":
        return array
    decoder: Any = array.compressors[0] if array.compressors else None
    if array.metadata.zarr_format == 2:
        return _LocalArray(array, folder, decoder, array.dtype, array.metadata.order)
    if type(array.serializer) is not BytesCodec or (decoder and type(decoder) not in _DECODERS):
        return array
    endian = getattr(array.serializer.endian, "value", array.serializer.endian)
    dtype = array.dtype.newbyteorder(">" if endian == "big" else "<")
    if dtype != array.dtype:
        return array
    return _LocalArray(array, folder, decoder and _DECODERS[type(decoder)](), dtype, "C")


def _folder_of(array: zarr.Array) -> Path | None:
    store = array.store
    if type(store) is LocalStore:
        return store.root / array.path
    # This is how Dask opens a local path.
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Path(store.path, array.path)
    return None


@dataclass(frozen=True)
class _LocalArray:
    array: zarr.Array
    folder: Path
    decoder: Any
    dtype: np.dtype
    order: Any

    def __getitem__(self, window: Any) -> Any:
        try:
            return from_blocks(self._chunk, self.array.shape, self.array.chunks, window)
        except Exception:
            return self.array[window]

    def _chunk(self, index: tuple[int, ...]) -> np.ndarray:
        raw = (self.folder / self.array.metadata.encode_chunk_key(index)).read_bytes()
        Checks(is_blosc=isinstance(self.decoder, numcodecs.Blosc)).check(raw)
        values = np.frombuffer(self.decoder.decode(raw) if self.decoder else raw, self.dtype)
        return values.reshape(self.array.chunks, order=self.order)
