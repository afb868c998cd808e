"""The fields of a layer: which one holds the classes, and what its text says."""

import codecs
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from kexp_dask._messages import listing

# Latin-1 gives each byte a letter of its own, so text that was read in it can be read again.
AS_BYTES = "ISO-8859-1"
# A .dbf names its code page in this byte. Writers leave these values there whatever they write.
_LANGUAGE_BYTE, _UNSTATED = 29, (b"\x00", b"\x57")

# The fields of a random sample: the true class, and how each point was drawn. A shapefile allows
# ten letters.
COVER, STRATUM, WEIGHT, STRATUM_AREA = "cover", "stratum", "weight", "stratum_m2"
PLACE = "place"  # numbers the places that were suggested, which have a COVER too
# Filled in where a label comes from naming a whole cluster, so that nobody has judged its place.
FROM_CLUSTER = "from_cluster"

# From all fields, those to read beside the classes.
Also = Callable[[Sequence[Any]], list[Any]]


def none_of(fields: Sequence[Any]) -> list[Any]:
    return []


def of_design(fields: Sequence[Any]) -> list[Any]:
    return [each for each in fields if str(each).casefold() in (STRATUM, WEIGHT, STRATUM_AREA)]


def of_origin(fields: Sequence[Any]) -> list[Any]:
    """Those that say how a reference's places came to be labelled."""
    return of_design(fields) + [each for each in fields if each == FROM_CLUSTER]


class FieldChoice(NamedTuple):
    """The field that the user named, if any."""

    wanted: str | None

    def among(self, fields: Sequence[Any], name: str) -> Any:
        if self.wanted is None and len(fields) == 1:
            return fields[0]
        is_suggested = {PLACE, COVER} <= {str(each).casefold() for each in fields}
        if self.wanted is None and (is_suggested or len(of_design(fields)) == 3):
            return FieldChoice(COVER).among(fields, name)
        if (found := self.found_in(fields)) is not None:
            return found
        lack = f"has no field {self.wanted!r}"
        lack = "needs field, to say which holds the classes" if self.wanted is None else lack
        raise ValueError(f"{name} {lack}. Its fields are: {listing(fields) or 'none'}.")

    def found_in(self, fields: Sequence[Any]) -> Any:
        """As it is spelled there, since some formats change the capitals; or else None."""
        if self.wanted is None or self.wanted in fields:
            return self.wanted
        alike = [each for each in fields if str(each).casefold() == str(self.wanted).casefold()]
        return alike[0] if len(alike) == 1 else None


def lacks_encoding(file: str) -> bool:
    """Whether it is a shapefile or a .dbf that does not say how its text is encoded."""
    path = Path(file)
    if path.suffix.lower() not in (".shp", ".dbf") or _beside(path, ".cpg"):
        return False
    if not (table := _beside(path, ".dbf")):
        return False
    with table.open("rb") as stream:
        return stream.read(_LANGUAGE_BYTE + 1)[-1:] in _UNSTATED


def decoded(cells: Sequence[Any], name: str | None = None) -> list[Any]:
    """Cells that were read AS_BYTES: as UTF-8 if they are that, or else by a guess.

    If there is a `name`, a warning with it tells of the guess.
    """
    raw = {cell: cell.encode(AS_BYTES) for cell in set(cells) if isinstance(cell, str)}
    texts = _as_utf8(raw)
    if texts is None:
        from kexp_dask.io.tables.encoding import guess_code_page

        encoding, _ = guess_code_page(b" ".join(sorted(raw.values()))) or ("utf-8", "")
        texts = {cell: data.decode(encoding, "replace") for cell, data in raw.items()}
        if name:
            example = min(text for text in texts.values() if not text.isascii())
            warnings.warn(
                f"{name} is not valid UTF-8, and states no encoding that fits. It is read as "
                f"{encoding}, which gives {example!r}. If that is wrong, write the encoding in a "
                ".cpg file beside its .dbf.",
                stacklevel=2,
            )
    return [texts.get(cell, cell) for cell in cells]


def _as_utf8(raw: dict[str, bytes]) -> dict[str, str] | None:
    """A field's width may have cut the last letter of a cell in two."""
    decoder = codecs.getincrementaldecoder("utf-8")
    try:
        texts = {cell: decoder().decode(data) for cell, data in raw.items()}
    except UnicodeDecodeError:
        return None
    # In a code page, the last letter of "café" looks the same as such a stump.
    is_evident = not all(map(str.isascii, texts.values())) or all(map(bytes.isascii, raw.values()))
    return texts if is_evident else None


def _beside(path: Path, suffix: str) -> Path | None:
    others = path.with_suffix(suffix), path.with_suffix(suffix.upper())
    return next((each for each in others if each.is_file()), None)
