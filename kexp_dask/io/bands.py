"""Naming bands, choosing among them, and describing their encoding."""

import re
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._messages import listing
from kexp_dask.io.storage.locations import redact

_BAND_IN_NAME = re.compile(r"(?<![a-z0-9])(?:b|band_?)\d{1,3}a?(?![a-z0-9])", re.IGNORECASE)


class Encoding(NamedTuple):
    """How a band is stored: physical = stored * scale_factor + add_offset."""

    nodata: float = np.nan
    scale_factor: float = 1.0
    add_offset: float = 0.0


def stored_value(value: float, dtype: np.dtype) -> float:
    """A nodata value as `dtype` holds it: in float32, -9999.9 is another number."""
    with np.errstate(over="ignore"):
        return float(dtype.type(value) if dtype.kind == "f" else value)


def encoding_coords(encodings: Sequence[Encoding]) -> dict[str, tuple[str, np.ndarray]]:
    """The coordinates along `band` that say more than the defaults."""
    columns = np.array(encodings, dtype=np.float64).T
    return {
        name: ("band", column)
        for name, default, column in zip(Encoding._fields, Encoding(), columns, strict=True)
        if not np.array_equal(column, np.full_like(column, default), equal_nan=True)
    }


def choose_bands(
    wanted: Sequence[int | str],
    names: Sequence[Any],
    path: str,
    descriptions: Sequence[str | None] = (),
) -> list[int]:
    """The positions of the `wanted` bands, each a name, a description or a number from 1."""
    positions = [_find_band(band, names, descriptions, path) for band in wanted]
    if not positions or len(set(positions)) < len(positions):
        raise ValueError(f"bands must name at least one band, and each once; got {list(wanted)}.")
    return positions


def _find_band(
    band: int | str, names: Sequence[Any], descriptions: Sequence[str | None], path: str
) -> int:
    if isinstance(band, str):
        for fold in (str, str.casefold):
            for labels in (names, descriptions):
                found = [i for i, label in enumerate(labels) if fold(str(label)) == fold(band)]
                if len(found) == 1:
                    return found[0]
    if str(band).isdecimal() and 1 <= int(band) <= len(names):
        return int(band) - 1
    known = [label for label in (*names, *descriptions) if isinstance(label, str)]
    raise ValueError(
        f"There is no single band {band!r} in {redact(path)}. Give a number from 1 to {len(names)}"
        + (f", or one of: {listing(known)}." if known else ".")
    )


def names_of_files(paths: Sequence[str]) -> list[str]:
    """A name for each file of a scene that will be the same in the next scene."""
    files = [PurePosixPath(redact(path)).with_suffix("") for path in paths]
    codes = [match[-1].upper() for file in files if (match := _BAND_IN_NAME.findall(file.name))]
    for names in (
        codes,
        _differing_words([file.name for file in files]),
        _differing_words([str(file) for file in files]),
        _differing_words([redact(path) for path in paths]),
    ):
        if len(set(names)) == len(paths):
            return names
    twice = next(path for path in map(redact, paths) if list(map(redact, paths)).count(path) > 1)
    raise ValueError(f"{twice} is given twice: name each band's file once.")


def _differing_words(texts: Sequence[str]) -> list[str]:
    """What is left of each text without the words with which all begin and end."""
    words = [re.split(r"([-_./\\ ])", text) for text in texts]
    start = _shared_start([parts[:-1] for parts in words])
    words = [parts[start:] for parts in words]
    end = _shared_start([parts[:0:-1] for parts in words])
    return ["".join(parts[: len(parts) - end]) for parts in words]


def _shared_start(lists: list[list[str]]) -> int:
    same = [len(set(items)) == 1 for items in zip(*lists, strict=False)]
    return [*same, False].index(False)
