"""Versioned JSON documents with a checksum: the form of model files and checkpoints."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from kexp_dask._version import __version__
from kexp_dask.io.storage.atomic import atomic_output
from kexp_dask.io.storage.json_limits import PIECE_BYTES, flaw_of_long_object
from kexp_dask.io.storage.locations import (
    Location,
    exists,
    filesystem,
    naming_errors,
    open_stream,
    redact,
)

MOST_BYTES = 2**29


class DocumentKind(NamedTuple):
    format: str  # the tag in the file
    version: int
    noun: str  # what messages call it

    def write(self, content: dict[str, Any], path: Location) -> None:
        content = plain(content)
        head = {"format": self.format, "version": self.version, "written_by": __version__}
        fields = head | content | {"sha256": _checksum(content)}
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
        with atomic_output(path) as staged:
            staged.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

    def read(self, path: Location) -> dict[str, Any]:
        name = redact(path)
        raw = self._bytes_within_limits(path)
        try:
            content = json.loads(raw)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{name} is damaged, or is no {self.noun}: not valid JSON.") from error
        if not isinstance(content, dict) or content.pop("format", None) != self.format:
            raise ValueError(f"{name} is not a kexp-dask {self.noun}.")

        version, writer = content.pop("version", None), content.pop("written_by", "unknown")
        if isinstance(version, int) and version > self.version:
            raise ValueError(
                f"{name} is a {self.noun} of format version {version}, from a newer kexp-dask "
                f"({writer}). This one reads up to version {self.version}: upgrade it."
            )
        with self.parsing(path):
            if version not in range(1, self.version + 1):
                raise ValueError(f"there is no format version {version!r}")
            if content.pop("sha256") != _checksum(content):
                raise ValueError("its content does not match its checksum")
        return content

    def _bytes_within_limits(self, path: Location) -> bytes:
        name = redact(path)
        if not exists(path):
            raise FileNotFoundError(f"Cannot read {name}: there is no such file.")
        fs, inner = filesystem(path)
        with naming_errors("read", path):
            size = fs.size(inner)
        if size > MOST_BYTES:
            raise ValueError(f"{name} is above the {MOST_BYTES >> 20} MB limit for a {self.noun}.")
        with naming_errors("read", path):
            flaw = None
            if size > PIECE_BYTES:
                with open_stream(path) as file:
                    flaw = flaw_of_long_object(file, self.format)
            if not flaw:
                return fs.cat_file(inner)
        raise ValueError(f"{name} is damaged, or is no {self.noun}: {flaw}.")

    @contextmanager
    def parsing(self, path: Location) -> Iterator[None]:
        """Report whatever goes wrong meanwhile as damage to the file."""
        try:
            yield
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{redact(path)} is a damaged {self.noun}: {reason}.") from error


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with NaN as null and infinities as text."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and np.isfinite(value).all():
        return value.tolist()
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None if np.isnan(value) else str(value)
    return value


def finite_array(value: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    array = np.array(value, dtype=np.float64)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite and of shape {shape}")
    return array


def _checksum(content: dict[str, Any]) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()
