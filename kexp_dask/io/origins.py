"""The files behind a Dask array, so that no result mixes up their old and their new content.

Blocks that are kept belong to the files as they were opened. Other arrays read whatever is there
when a fit or a prediction is asked for, so long as it is laid out and described as before.
"""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from kexp_dask.io.storage.access import WithAccess
from kexp_dask.io.storage.versions import ChangedError, Version, check_unchanged, versions_of

_CHECK = "kexp-unchanged-"
_ATTRIBUTE = "kexp_origin"


@dataclass(frozen=True)
class Origin:
    versions: tuple[Version, ...] = ()
    is_alike: Callable[[], bool] | None = None  # whether new files hold what the old declared
    spill: Any = None  # where blocks are kept, if they are
    kept_bytes: int = 0

    def kept_in(self, spill: Any, shape: Sequence[int], dtype: np.dtype) -> "Origin":
        return replace(self, spill=spill, kept_bytes=math.prod(shape) * dtype.itemsize)

    def attach(self, array: da.Array) -> da.Array:
        """It lasts through all that is computed from the array, but not through `persist`."""
        setattr(array.dask.layers[array.name], _ATTRIBUTE, _Note(self, WithAccess(_renewed)))
        return array

    def check(self) -> Task:
        """A task that fails if a file has changed."""
        check = WithAccess(partial(check_unchanged, self.versions))
        return Task(f"{_CHECK}{uuid.uuid4().hex}", check)


@dataclass
class _Note:
    origin: Origin
    renew: Callable[[Origin], Task]

    def __reduce__(self) -> Any:
        """Layers are sent to the scheduler, which has no use for it."""
        return bool, ()


def is_check(key: Any) -> bool:
    return isinstance(key, str) and key.startswith(_CHECK)


def origins_of(array: da.Array) -> list[Origin]:
    return [note.origin for note in _notes([array])]


def check_from_now(arrays: Iterable[da.Array]) -> Task | None:
    """A task that fails if a file changes from now on. Arrays that keep blocks have their own."""
    notes = {note.origin.versions: note for note in _notes(arrays) if not note.origin.spill}
    checks = [note.renew(note.origin).func for versions, note in notes.items() if versions]
    return Task(f"{_CHECK}{uuid.uuid4().hex}", partial(_call_all, checks)) if checks else None


def _notes(arrays: Iterable[da.Array]) -> list[_Note]:
    layers = {name: layer for array in arrays for name, layer in array.dask.layers.items()}
    return [note for layer in layers.values() if (note := getattr(layer, _ATTRIBUTE, None))]


def _renewed(origin: Origin) -> Task:
    versions = versions_of([each.path for each in origin.versions])
    pairs = zip(origin.versions, versions, strict=True)
    changed = next((then for then, now in pairs if then.differs_from(now)), None)
    if changed and not (origin.is_alike and origin.is_alike()):
        raise ChangedError.of(changed.path)
    return replace(origin, versions=tuple(versions)).check()


def _call_all(checks: Sequence[Callable[[], None]]) -> None:
    for check in checks:
        check()
