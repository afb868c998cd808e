"""Blocks that are costly to make, kept in the temporary folder so that each is made once."""

import atexit
import hashlib
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kexp_dask.geo.window import Reader, Window
from kexp_dask.io.lazy import from_blocks, lazy_array

# With less room than this on the disk, blocks are made anew each time.
_SPARE_BYTES = 2**30
# A worker on another machine cannot tell when the input is dropped, and waits this long.
_IDLE_SECONDS = 1800


class Spill:
    """A folder that lasts as long as the object in the process that made it."""

    def __init__(self) -> None:
        self.name = f"kexp-spill-{uuid.uuid4().hex}"
        self._owned: Any = None
        with suppress(OSError):
            self._owned = tempfile.TemporaryDirectory(
                prefix="kexp-spill-", ignore_cleanup_errors=True
            )
            self.name = Path(self._owned.name).name

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "_owned": None}

    def read(
        self, key: object, read: Reader, shape: Sequence[int], block: Sequence[int], window: Window
    ) -> np.ndarray:
        """`read(window)`, through whole blocks. `key` tells the arrays of one folder apart."""
        prefix = hashlib.sha256(repr(key).encode()).hexdigest()[:16]

        def read_block(index: tuple[int, ...]) -> np.ndarray:
            name = "-".join(map(str, (prefix, *index))) + ".npy"
            with suppress(OSError, ValueError, EOFError):
                return np.load(self._folder() / name)
            parts = zip(index, block, shape, strict=True)
            values = read(tuple(slice(i * n, min((i + 1) * n, size)) for i, n, size in parts))
            self._keep(name, values)
            return values

        return from_blocks(read_block, shape, block, window)

    def _folder(self) -> Path:
        folder = Path(tempfile.gettempdir(), self.name)
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            threading.Thread(target=_remove_when_idle, args=(folder,), daemon=True).start()
        if self._owned is None:
            (folder / "used").touch()
        return folder

    def _keep(self, name: str, values: np.ndarray) -> None:
        # A block of one repeated value, as outside a scene, costs nothing to make again.
        if not any(values.strides):
            return
        with suppress(OSError):
            draft = self._folder() / f"{uuid.uuid4().hex}.npy"
            if shutil.disk_usage(draft.parent).free > _SPARE_BYTES + values.nbytes:
                np.save(draft, values)
                draft.replace(draft.with_name(name))


def spilled_array(
    read: Reader, shape: Sequence[int], dtype: np.dtype, chunks: Sequence[int]
) -> Any:
    """As `lazy_array`, but `read` is called once for each chunk."""
    return lazy_array(partial(Spill().read, "", read, shape, chunks), shape, dtype, chunks, True)


def _remove_when_idle(folder: Path) -> None:
    with suppress(OSError):
        time.sleep(_IDLE_SECONDS)
        while (idle := time.time() - (folder / "used").stat().st_mtime) < _IDLE_SECONDS:
            time.sleep(_IDLE_SECONDS - idle)
    shutil.rmtree(folder, ignore_errors=True)
