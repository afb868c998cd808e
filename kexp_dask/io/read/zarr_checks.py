"""Damage that Zarr would read as data, or as an absent chunk."""

import math
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, Store
from zarr.codecs import BloscCodec, ShardingCodec
from zarr.storage import StorePath, WrapperStore

_BLOSC_HEADER_BYTES, _BLOSC_LENGTH_AT = 16, 12
_ABSENT = 2**64 - 1


@dataclass(frozen=True)
class Checks:
    """What each object of an array must satisfy."""

    is_blosc: bool = False
    n_inner_chunks: int = 0  # in a shard whose index comes first

    @classmethod
    def of(cls, array: zarr.Array) -> "Checks":
        if array.shards is None:
            last = (None, *array.compressors)[-1]
            return cls(is_blosc=isinstance(last, BloscCodec | numcodecs.Blosc))
        codec = getattr(array.metadata, "codecs", [None])[-1]
        # An index at the end is the first thing that a cut destroys, and Zarr notices that.
        if isinstance(codec, ShardingCodec) and "start" in str(codec.index_location):
            return cls(n_inner_chunks=math.prod(array.shards) // math.prod(array.chunks))
        return cls()

    def check(self, data: Any) -> None:
        least, raw = 1, np.frombuffer(data, np.uint8)
        if self.is_blosc:
            # Blosc trusts the length in its header, and would copy from beyond the data.
            stated = raw[_BLOSC_LENGTH_AT:_BLOSC_HEADER_BYTES].tobytes()
            least = max(_BLOSC_HEADER_BYTES, int.from_bytes(stated, "little"))
        elif self.n_inner_chunks and len(raw) >= (least := 16 * self.n_inner_chunks):
            spans = raw[:least].view("<u8").reshape(-1, 2)
            least = int(spans[spans[:, 0] != _ABSENT].sum(axis=1).max(initial=least))
        if len(raw) < least:
            raise OSError(f"is cut short, at {len(raw)} of {least} bytes or more")


class _CheckingStore(WrapperStore):
    checks = Checks()
    # Later releases of Zarr have ways past `get`, which a wrapper hands on unchecked.
    _supports_sync_io = False

    async def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        try:
            async for found in Store.get_ranges(self, *arguments, **options):  # type: ignore[attr-defined]
                yield found
        except ExceptionGroup as failures:
            # Zarr itself looks in the group for an absent shard.
            if failures.subgroup(FileNotFoundError):
                raise
            raise failures.exceptions[0] from None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        data = await self._store.get(key, prototype, byte_range)
        if data is None:
            return None
        try:
            (self.checks if byte_range is None else Checks()).check(data.as_numpy_array())
        except OSError as error:
            raise OSError(f"{key} {error}") from None
        is_range = isinstance(byte_range, RangeByteRequest)
        if is_range and len(data) < byte_range.end - byte_range.start:
            raise OSError(f"{key} is cut short")
        return data


def checked(array: zarr.Array) -> zarr.Array:
    """The same array, but a chunk or shard that is cut short raises OSError."""
    store = _CheckingStore(array.store)
    store.checks = Checks.of(array)
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(store, array.path)))
