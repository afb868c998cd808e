"""Images that are read one after another, but needed together, a few rows at a time."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from kexp_dask._messages import arg, warn
from kexp_dask.io.spill.blocks import free_bytes

# For some rows, their (bands, y, x).
Image = Callable[[slice], np.ndarray]

MOST_BYTES_IN_MEMORY = 2**26


def in_strips(
    images: Sequence[Image], shape: tuple[int, int, int], dtype: np.dtype, rows: int, folder: Path
) -> Iterator[np.ndarray]:
    """(images, bands, y, x) for each run of `rows`.

    Each image is read once, as a whole. If they are too many to hold, they wait in `folder`.
    """
    n_bands, height, width = shape
    strips = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    row_bytes = n_bands * width * dtype.itemsize
    if len(strips) == 1 or len(images) * height * row_bytes <= MOST_BYTES_IN_MEMORY:
        pile = _stacked(images, strips[0] if len(strips) == 1 else slice(0, height), shape, dtype)
        yield from (pile[:, :, strip] for strip in strips)
        return
    with ExitStack() as stack:
        file = _written(images, height, len(images) * height * row_bytes, folder, stack)
        if file is None:
            warn(
                f"{folder} is too full or not writable, so the files of a block's dates are "
                f"decoded many times over. Point TMPDIR or {arg('scratch')} at another disk."
            )
            yield from (_stacked(images, strip, shape, dtype) for strip in strips)
            return
        for strip in strips:
            pile = np.empty((len(images), strip.stop - strip.start, n_bands, width), dtype)
            for number, part in enumerate(pile):
                file.seek((number * height + strip.start) * row_bytes)
                if file.readinto(part) != part.nbytes:
                    raise OSError(f"A temporary file in {folder} was cut short.")
            yield pile.swapaxes(1, 2)


def _stacked(
    images: Sequence[Image], rows: slice, shape: tuple[int, int, int], dtype: np.dtype
) -> np.ndarray:
    pile = np.empty((len(images), shape[0], rows.stop - rows.start, shape[2]), dtype)
    for image, place in zip(images, pile, strict=True):
        place[:] = image(rows)
    return pile


def _written(
    images: Sequence[Image], height: int, nbytes: int, folder: Path, stack: ExitStack
) -> Any:
    """A file of (images, y, bands, x), or None. It has no name, so no killed process leaves it."""
    file: Any = None
    with suppress(OSError):
        if free_bytes(folder) >= nbytes:
            file = stack.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))  # noqa: SIM115
    for image in images if file else ():
        values, written = np.ascontiguousarray(image(slice(0, height)).swapaxes(0, 1)), 0
        with suppress(OSError):
            written = file.write(values)
        if written != values.nbytes:
            stack.close()
            return None
    return file
