"""What the bands of a scene are called, when each is a file of its own."""

import re
from collections.abc import Sequence

from kexp_dask._messages import listing
from kexp_dask.io.storage.locations import pure_path, redact

_BAND_IN_NAME = re.compile(r"(?<![a-z0-9])(?:b|band_?)\d{1,3}a?(?![a-z0-9])", re.IGNORECASE)
# All by which the files of one scene differ: codes, with any pixel size, and common names.
_OF_BAND = re.compile(
    rf"{_BAND_IN_NAME.pattern}|(?<![a-z0-9])(?:r?[126]0m|coastal|blue|green|red(?:_?edge\d?)?|"
    r"nir\d*|swir_?\d*|[hv]{2})(?![a-z0-9])",
    re.IGNORECASE,
)


def names_of_files(paths: Sequence[str]) -> list[str]:
    """A name for each file of a scene that will be the same in the next scene."""
    files = [pure_path(path).with_suffix("") for path in paths]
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


def by_scene(paths: Sequence[str]) -> dict[str, list[str]]:
    """The files of each scene, by a label. Files that differ only in their band are one scene."""
    scenes: dict[str, list[str]] = {}
    for path in paths:
        scenes.setdefault(_OF_BAND.sub("", redact(path)), []).append(path)
    if len(scenes) == 1:
        return {"1": list(paths)}
    lone = {
        files[0]: _OF_BAND.findall(pure_path(redact(files[0])).name.lower())
        for files in scenes.values()
        if len(files) == 1
    }
    if len(lone) == len(scenes) and len(set(map(tuple, lone.values()))) > 1:
        raise ValueError(
            f"{listing(list(map(redact, lone)))} seem to be different bands, but their names "
            "do not tell which belong to one scene. Name a scene's files alike, but for the band."
        )
    stems = [str(pure_path(name).with_suffix("")) for name in scenes]
    labels = _differing_words(stems if len(set(stems)) == len(stems) else list(scenes))
    return dict(zip(labels, scenes.values(), strict=True))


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
